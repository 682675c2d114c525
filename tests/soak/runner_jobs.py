"""Loops of jobs on a GitHub runner, with its tools, its user's package caches and its old versions."""

import os
import time
from contextlib import closing

from refcache.base.system.files import remove
from tests.soak.actor import Actor
from tests.soak.files import working_files, write_files
from tests.soak.shell import Shell
from tests.support.github_runner import FakeRunner, backdate

_FIRST_USER = 61_000
# A real worker takes longer than this to load, before it touches any folder.
_WORKER_START_SECONDS = 1
_FILE_BYTES = 32_768
_TOOL = [*(f"x64/lib/{n}" for n in range(12)), "x64.complete"]
_NPM = [f"{part}/{n:02x}/entry" for part in ("content-v2", "index-v5") for n in range(6)]
_PIP = [f"http-v2/{n:x}/entry" for n in range(12)]
_VERSION = [f"lib/{n}.dll" for n in range(12)]


class _Runner(FakeRunner):
    """Each has a user of its own, since any job of a user keeps all of that user's package caches."""

    def __init__(self, machine, name):
        self.machine, self.home = machine, machine.disk / name
        super().__init__(self.home / name, user=_FIRST_USER + int(name.rpartition("-")[2]))
        top, npm, pip = self.directory, self.home / ".npm", self.home / ".cache/pip"
        (top / "bin").rename(top / "bin.2.100.0")
        for link in ("bin", "externals"):
            machine.keep(top / f"{link}.2.100.0/current")
            (top / link).symlink_to(top / f"{link}.2.100.0")
        (top / ".env").write_text(f"HOME={self.home}\n")
        by_hand = self.work / "_tool/flutter/stable/bin/flutter"
        others = (
            top / ".runner",
            top / ".credentials",
            top / "_diag/notes",
            npm / "_logs/log",
            pip / "notes",
        )
        for path in (by_hand, *others):
            machine.keep(path)
        (self.work / "_tool/node").mkdir()
        self.give(self.home)
        backdate(self.home, 30)
        tools = {self.work / f"_tool/node/{major}.0.0": _TOOL for major in (20, 22)}
        self.downloads = tools | {npm / "_cacache": _NPM, pip: _PIP}
        self.old_versions = [top / f"{link}.2.99.0" for link in ("bin", "externals")]
        self.listen()

    def is_whole(self, folder, names):
        """False if it is gone."""
        found = working_files(folder) & set(names)
        assert found in (set(names), set()), f"{folder} was half removed: {sorted(found)}"
        return bool(found)

    def download(self, folder):
        if not self.is_whole(folder, names := self.downloads[folder]):
            self.machine.once_there_is_room(write_files, folder, names, _FILE_BYTES, self.user)
            self.machine.counts.add("tools and package caches downloaded")

    def leave_old_files(self):
        """As an update of a month ago would have. They may go at any time, so they come by a rename."""
        staged = self.home / "staged"
        for folder in self.old_versions:
            if not folder.exists():
                write_files(staged, _VERSION, _FILE_BYTES, self.user)
                backdate(staged, 30)
                staged.rename(folder)
        write_files(staged, ["log"], _FILE_BYTES, self.user)
        backdate(staged, 30)
        (staged / "log").rename(self.directory / "_diag/Worker_old.log")
        remove(staged)

    def assert_old_versions_whole_or_gone(self):
        for folder in self.old_versions:
            found = working_files(folder)
            assert found == set(_VERSION) or not folder.exists() or self.is_whole(folder, _VERSION), folder


def _run_job(job, runner, repository, left, has_hooks):
    machine = job.machine
    time.sleep(_WORKER_START_SECONDS)
    workspace = machine.once_there_is_room(runner.note_run, repository)
    machine.once_there_is_room(write_files, runner.directory, [log := "_diag/Worker_now.log"])
    if has_hooks:
        # Even if it dies, the worker protects the job.
        job.refcache("job", "start", workspace, kill=0.5)
    job.assert_not_half_removed(workspace, left.get(workspace, set()))
    used = job.chance.sample(sorted(runner.downloads), 3)
    for folder in used:
        runner.download(folder)
    while not (
        job.clone_with_plain_git(workspace)
        if has_hooks
        else job.check_out(workspace, "--workspace", workspace)
    ):
        pass
    left[workspace] = job.build(workspace)
    for folder in used:
        assert runner.is_whole(folder, runner.downloads[folder]), f"a job lost {folder}"
    assert (runner.directory / log).exists(), "a job lost its log"
    job.refcache(*(("job", "end") if has_hooks else ("release",)), workspace, kill=0.5)
    machine.counts.add("runners' jobs checked")


def prepare(machine, name, stack, *, has_hooks):
    """Returns the loop. Without hooks its jobs use the Action's checkout, and with them plain git."""
    runner = stack.enter_context(closing(_Runner(machine, name)))

    def jobs_on_a_runner(actor):
        left = {}
        while machine.going:
            machine.once_there_is_room(runner.leave_old_files)
            with Shell(machine.folder / name, os.fspath(runner.directory / "bin/Runner.Worker")) as worker:
                job = Actor(machine, actor.chance, name, worker)
                _run_job(job, runner, actor.chance.choice(["acme/app", "acme/site"]), left, has_hooks)
            actor.rest()
            runner.assert_old_versions_whole_or_gone()

    return jobs_on_a_runner
