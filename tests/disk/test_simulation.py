"""Random runners, jobs, containers and prunes on a small real disk that keeps filling.

Jobs are a plain user's, and prunes are that user's or root's.
"""

import importlib
import json
import os
import pkgutil
import random
import subprocess
from collections import Counter

import pytest

import refcache
from refcache import Cache, FreeSpace, Rule
from refcache.base.system.users import JobUser
from tests.support.disks import df, ext4, fill
from tests.support.github_runner import FakeRunner, backdate
from tests.support.machine import needs_root, script

USER = 54321
REPOSITORIES = ("acme/app", "acme/lib", "fork/app", "acme/site", "acme/tools")


def state_of(top):
    """What a removal or a change of any file would alter."""
    paths = (os.path.join(folder, name) for folder, _, files in os.walk(top) for name in files)
    return {
        path: (status.st_ino, status.st_size, status.st_mtime_ns)
        for path in paths
        for status in [os.lstat(path)]
    }


class Machine:
    def __init__(self, seed, disk, stack):
        self.chance, self.disk, self.stack, self.counts = random.Random(seed), disk, stack, Counter()
        self.runners = [FakeRunner(disk / f"runner-{n}", USER) for n in range(self.chance.randint(2, 3))]
        for runner in self.runners:
            stack.callback(runner.close)
            runner.listen()
        self.cache = disk / "cache"
        Cache(self.cache).configure("min-idle", "0s")
        self.precious = script(disk / "precious/file", "kept").parent
        self.runners[0].give(self.cache, self.precious)
        self.running, self.containers, self.pinned = {}, {}, set()

    @property
    def folders(self):
        return sorted(
            path for runner in self.runners for path in runner.work.glob("[!_.]*") if state_of(path)
        )

    def start_job(self):
        runner = self.chance.choice(self.runners)
        self.end_job(runner)
        (self.disk / "filler").unlink(missing_ok=True)
        workspace = runner.start_job(self.chance.choice(REPOSITORIES))
        for place in self.chance.sample(["out", "deep/er/out", "../build/out", "read-only/out"], 2):
            script(workspace / place, "x" * self.chance.randrange(400_000))
        if (workspace / "read-only").exists():
            (workspace / "read-only").chmod(0o555)
        if not (workspace / "link").is_symlink():
            (workspace / "link").symlink_to(self.precious)
            os.link(self.precious / "file", workspace / "hard link")
        runner.give(workspace.parent)
        if self.chance.random() < 0.3:
            script(workspace / "__pycache__/by a container", "x" * 100_000)
        self.running[runner] = workspace.parent

    def end_job(self, runner=None):
        runner = runner or self.chance.choice(self.runners)
        runner.end_job()
        if folder := self.running.pop(runner, None):
            backdate(folder, days := self.chance.uniform(0.001, 9))
            for mapping in runner.work.glob(f"_PipelineMapping/*/{folder.name}"):
                (self.disk / "filler").unlink(missing_ok=True)
                runner.note_run(f"{mapping.parent.name}/{folder.name}", days)

    def container(self):
        if self.containers and self.chance.random() < 0.5:
            process = self.containers.pop(self.chance.choice(sorted(self.containers)))
            process.kill()
            process.wait()
        elif free := [folder for folder in self.folders if folder not in self.containers]:
            folder = self.chance.choice(free)
            # By a variable, so that only the mount tells.
            command = ["unshare", "--mount", "sh", "-c", 'mount --bind "$FOLDER" /mnt && echo && read line']
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            env = os.environ | {"FOLDER": str(folder / folder.name)}
            self.containers[folder] = process = self.stack.enter_context(
                subprocess.Popen(command, env=env, **pipes)
            )
            self.stack.callback(process.kill)
            assert process.stdout.readline()

    def pin(self):
        (self.disk / "filler").unlink(missing_ok=True)
        cache = Cache(self.cache)
        if items := [item for item in cache.report().items if item.kind == "workspace"]:
            item = self.chance.choice(items)
            self.pinned ^= {item.path}
            cache.pin_item(item, pinned=item.path in self.pinned)

    def fill_up(self):
        fill(self.disk, self.chance.choice([0, 0, 300_000]))

    def prune(self):
        limit = self.chance.choice(
            [{"older_than": 0}, {"free_up": 400_000}, {"min_free": FreeSpace(900_000)}]
        )
        rule, user = Rule(include=("all",), **limit), self.chance.choice([0, USER])

        def prune():
            cache = Cache(self.cache)
            done = cache.apply(cache.plan(rule), replan=True)
            lines = [(str(line.subject.path), line.freed_bytes) for line in done.removed]
            return [json.dumps([lines, [line.reason for line in done.spared if line.failed]])]

        before, free = state_of(self.disk), df(self.disk)
        (answer,) = JobUser(user, user).run(prune)
        assert answer.startswith("["), answer
        removed, failures = json.loads(answer)
        assert failures == []
        after, gone = state_of(self.disk), tuple(f"{path}/" for path, _ in removed)
        assert not {f"{path}/" for path in (*self.running.values(), *self.containers, *self.pinned)} & set(
            gone
        )
        changed = {path for path in before if before[path] != after.get(path)}
        assert [path for path in changed if not path.startswith((*gone, f"{self.cache}/"))] == []
        assert [path for path in after if path.startswith(gone) and "by a container" not in path] == []
        # The history and the recorded sizes take a few blocks of what was freed.
        assert df(self.disk) - free == pytest.approx(sum(freed for _, freed in removed), abs=64_000)
        self.counts[user] += len(removed)

    def step(self):
        steps = [self.start_job] * 5 + [self.end_job] * 3 + [self.prune] * 3
        self.chance.choice([*steps, self.container, self.container, self.pin, self.fill_up, self.fill_up])()


@needs_root
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("SIMULATION_SEEDS", "2"))))
def test_no_job_loses_a_file_nothing_else_changes_and_df_agrees(seed, tmp_path, stack):
    # A plain user may not get to read our code.
    for module in pkgutil.walk_packages(refcache.__path__, "refcache."):
        if module.name.startswith(("refcache.disk", "refcache.base.system")):
            importlib.import_module(module.name)
    machine = Machine(seed, stack.enter_context(ext4(tmp_path / "disk", 48)), stack)
    for _ in range(100):
        machine.step()
    assert machine.counts[0] and machine.counts[USER]
