"""Setting the machine up, and running every loop until enough has been killed."""

import random
import threading
import time
import traceback
from contextlib import ExitStack, closing, contextmanager

from tests.soak import buildkite_jobs, docker_jobs, jobs, lfs_jobs, runner_jobs, surroundings
from tests.soak.actor import Actor
from tests.soak.inspection import inspect
from tests.soak.machine import Machine
from tests.soak.shell import Shell
from tests.support.disks import ext4
from tests.support.machine import refcache
from tests.support.repos import configure

_DISK_MB = 600


def soak(folder, *, seed, kills, job_count, minutes, docker):
    """Returns the machine, with its counts and problems, and the seconds that the jobs ran for."""
    with ExitStack() as stack:
        disk = stack.enter_context(ext4(folder / "disk", _DISK_MB, inodes=100_000))
        machine = Machine(folder, disk, seed, kills, minutes)
        stack.enter_context(closing(machine.server))
        _set_up(machine)
        loops = [surroundings.pushes, surroundings.other_files, surroundings.upkeep, surroundings.prunes]
        loops += [surroundings.upkeep, surroundings.prunes, surroundings.watcher]
        loops += [buildkite_jobs.prepare(machine, stack)]
        loops += [docker_jobs.prepare(machine, stack)] if docker else []
        loops += lfs_jobs.prepare(machine, stack)
        named = {f"{loop.__name__}-{number}": loop for number, loop in enumerate(loops)}
        named |= _job_loops(machine, job_count, stack)
        threads = [threading.Thread(target=_run, args=(machine, seed, *each)) for each in named.items()]
        started = time.monotonic()
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
        except KeyboardInterrupt:
            machine.problems.append("interrupted")
            for thread in threads:
                thread.join()
        seconds = time.monotonic() - started
        if machine.kills.sum < kills and not machine.problems:
            machine.problems.append(f"ran out of time after {machine.kills.sum} kills")
        with _noting_problems(machine, "at the end"):
            inspect(machine)
    return machine, seconds


def _set_up(machine):
    # Jobs run as root, in folders of the runners' users.
    configure("safe.directory", "*")
    cache = ("--cache-dir", machine.cache)
    machine.git_folder = refcache("env", "--path", *cache).stdout.strip()
    refcache("config", "min-free", f"{surroundings.FLOOR_MB}MB", *cache)
    refcache("config", "include", "all", *cache)


def _job_loops(machine, count, stack):
    clones, own, plain = jobs.own_clones, jobs.own_checkouts, jobs.plain_git_between_hooks
    turns = (own, "hooks", clones, jobs.checkouts_in_a_job_workspace, clones, "no hooks", plain, clones)
    loops = {}
    for number in range(count):
        if callable(turn := turns[number % len(turns)]):
            loops[f"job-{number}"] = turn
        else:
            name = f"runner-{number}"
            loops[name] = runner_jobs.prepare(machine, name, stack, has_hooks=turn == "hooks")
    return loops


@contextmanager
def _noting_problems(machine, where):
    try:
        yield
    except Exception:
        machine.problems.append(f"{where}: {traceback.format_exc(limit=-3)}")


def _run(machine, seed, name, loop):
    with _noting_problems(machine, name), Shell(machine.folder / name) as shell:
        loop(Actor(machine, random.Random(f"{seed} {name}"), name, shell))
