"""Filling the demo's cache through the real code, then giving it a past."""

from __future__ import annotations

import os
import shlex
import signal
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from refcache import CheckoutOptions, Rule
from refcache.git.runner import require_git
from refcache_tui.demo import past
from refcache_tui.demo.disk import DemoCache, PretendDisk
from refcache_tui.demo.host import Host
from refcache_tui.demo.script import FETCHING, JOBS, PINNED, SAMPLES, SNAPSHOTS, Job

_OUTPUT_FILES = 6
# Without the current directory on its path. Python 3.10 has no -P for that.
_COMMAND = """
import sys
sys.path[:] = filter(None, sys.path)
from refcache.cli.main import run
sys.exit(run(sys.argv[1:]))
"""


class Stage:
    def __init__(self, root: Path) -> None:
        self.home = root / "home"
        self.home.mkdir()
        self.host = Host(root / "host")
        self._disk = PretendDisk(self.home)
        self.cache = DemoCache(self.home / ".cache/refcache", self._disk)
        self._job: int | None = None

    def fill(self) -> None:
        cache, host = self.cache, self.host
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda sample: host.create(sample.name, sample.megabytes), SAMPLES))
            for outcome in cache.warm([host.url(sample.name) for sample in SAMPLES]):
                if outcome.error:
                    raise outcome.error
            for job in JOBS:
                self._run(job)
            for name, ref, days in SNAPSHOTS:
                past.age_snapshot(cache, cache.snapshot(host.url(name), ref=ref).path, days)
            cache.pin(*cache.find([host.url(PINNED)]))
            past.invent_history(cache, host.url)
            list(pool.map(lambda sample: host.push(sample.name, sample.waiting), SAMPLES))
        cache.save_policy(Rule(max_size=120_000_000))
        cache.workspaces(measure=True)
        self._disk.fill_with_other_files()
        host.slow_down()

    def _workspace_of(self, job: Job) -> Path:
        name = job.repository.partition("/")[2]
        return self.home / f"runner-{job.runner}/_work/{name}/{name}"

    def _run(self, job: Job) -> None:
        root = self._workspace_of(job)
        root.mkdir(parents=True)
        with _environment(REFCACHE_JOB=job.name):
            self.cache.checkout(self.host.url(job.repository), CheckoutOptions(path=root, workspace=root))
            for folder, megabytes in job.output.items():
                (root / folder).mkdir(parents=True)
                # Noise, since some file systems would store zeros in no space.
                content = os.urandom(100_000) * int(megabytes * 10 / _OUTPUT_FILES)
                for number in range(_OUTPUT_FILES):
                    (root / folder / f"part-{number}.bin").write_bytes(content)
            if job.days_ago is not None:
                self.cache.release(root)
                past.age_workspace(self.cache, root, job.days_ago)

    def start_job(self) -> None:
        """A checkout in another process, with enough to fetch that it can be watched."""
        arguments = [
            "checkout",
            self.host.url(FETCHING.repository),
            "--path",
            str(self._workspace_of(FETCHING)),
            "--workspace",
            str(self._workspace_of(FETCHING)),
            "--cache-dir",
            str(self.cache.path),
        ]
        self._job = os.posix_spawn(
            sys.executable,
            [sys.executable, "-c", _COMMAND, *arguments],
            {**os.environ, "REFCACHE_JOB": FETCHING.name},
            file_actions=[(os.POSIX_SPAWN_OPEN, stream, os.devnull, os.O_RDWR, 0) for stream in (0, 1, 2)],
        )

    def stop_job(self) -> None:
        if self._job:
            os.kill(self._job, signal.SIGTERM)
            os.waitpid(self._job, 0)
            self._job = None


@contextmanager
def _environment(**changes: str) -> Iterator[None]:
    """Whatever is done to the environment inside is undone."""
    before = dict(os.environ)
    os.environ.update(changes)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextmanager
def staged_demo() -> Iterator[Stage]:
    require_git()
    with tempfile.TemporaryDirectory(prefix="demo-") as folder, _environment():
        stage = Stage(Path(folder).resolve())
        # Nothing of the user's own set-up may reach into the demo, or it into theirs.
        for name in [name for name in os.environ if name.startswith(("REFCACHE_", "GITHUB_", "GIT_CONFIG"))]:
            del os.environ[name]
        os.environ.update(
            HOME=str(stage.home),
            XDG_CONFIG_HOME=str(stage.home),
            GIT_SSH_COMMAND=f"sh {shlex.quote(str(stage.host.ssh))}",
            GIT_SSH_VARIANT="ssh",
        )
        try:
            stage.fill()
            yield stage
        finally:
            stage.stop_job()
