"""Loops of what happens around the jobs: pushes, an admin's commands, and other files that fill the disk."""

import math
import re
import time

from tests.soak.machine import REFS
from tests.soak.shell import KILLED, all_of_them, the_command
from tests.support.disks import df, fill

FLOOR_MB = 100
_SECONDS_BETWEEN_FULL_DISKS = 40


def pushes(actor):
    machine, chance = actor.machine, actor.chance
    while machine.going:
        repo, ref = chance.choice(machine.repos), chance.choice(REFS)
        files = {f"dir{chance.randrange(12)}/file{chance.randrange(150)}": chance.randbytes(20_000)}
        commit = repo.commit(files, on="refs/staging", parent="root" if chance.random() < 0.5 else ref)
        machine.tips[repo.url, ref].append(commit)
        repo.git("update-ref", ref, commit)
        machine.counts.add("pushes")
        time.sleep(0.7)


def upkeep(actor):
    machine, chance = actor.machine, actor.chance
    while machine.going:
        borrowed = chance.choice(["keep", "detach"])
        commands = [
            ("prune", "--max-size", "0B", "--borrowed", borrowed, "--no-workspaces", "--yes"),
            ("maintain",),
            ("snapshot", chance.choice(machine.mirrored).url),
        ]
        actor.refcache(*chance.choice(commands), kill=0.6)


def prunes(actor):
    rules = [
        ("--older-than", "0s", "--include", "all"),
        ("--older-than", "0s", "--include", "all"),
        ("--older-than", "0s", "--include", "workspace,tool,package-cache"),
        ("--older-than", "0s", "--include", "build-output"),
        ("--max-size", "0B", "--workspaces"),
        ("--free-up", "5MB", "--disk", actor.machine.disk, "--include", "all"),
    ]
    while actor.machine.going:
        rule, stage = actor.chance.choice(rules), actor.chance.choice(["work", "removal"])
        actor.refcache("prune", *rule, "--yes", kill=1 if stage == "removal" else 0.5, stage=stage)


def watcher(actor):
    """It is killed after a random time, alone or with its rounds, and started again as a service would."""
    machine, chance = actor.machine, actor.chance
    while machine.going:
        command = actor.announced("work", "upkeep", "--watch", "--cache-dir", machine.cache)
        ran = actor.shell.run(command, chance.uniform(0, 8), chance.choice([the_command, all_of_them]))
        assert ran.status == KILLED, f"the watcher ended by itself: {ran}"
        assert not re.search("Traceback|a bug in|A round ended with status 1", ran.err), ran.err
        machine.kills.add("watcher")


def other_files(actor):
    """They take the disk to about its floor, whatever has been freed, and now and then to its last block."""
    machine, chance, filler = actor.machine, actor.chance, actor.machine.disk / "filler"
    filler.touch()
    next_full = time.monotonic() + chance.random() * _SECONDS_BETWEEN_FULL_DISKS
    while machine.going:
        if is_full := time.monotonic() > next_full:
            machine.full_until = math.inf
            fill(machine.disk)
            machine.counts.add("full disks")
            machine.pause(chance.random() * 3)
        wanted = (FLOOR_MB + chance.uniform(-15, 15)) * 1e6
        if (lacking := int(wanted - df(machine.disk))) > 0:
            with filler.open("r+b") as file:
                file.truncate(max(filler.stat().st_size - lacking, 0))
        else:
            fill(machine.disk, leaving=int(wanted))
        if is_full:
            machine.full_until = time.monotonic()
            next_full = machine.full_until + chance.uniform(0.5, 1.5) * _SECONDS_BETWEEN_FULL_DISKS
        machine.pause(3)
    filler.unlink()
