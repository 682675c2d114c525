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

from refcache import CheckoutOptions
from refcache.git.runner import require_git
from refcache_tui.demo import past
from refcache_tui.demo.cache import DemoCache, pipeline_folder
from refcache_tui.demo.host import Host
from refcache_tui.demo.script import FETCHING, JOBS, PINNED, SAMPLES, SHALLOW, SNAPSHOTS, Job
from refcache_tui.frame.terminal import command_line

_THEIR_VARIABLES = ("REFCACHE_", "GITHUB_", "RUNNER_", "GIT_CONFIG", "DOCKER_", "XDG_")


class Stage:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.host = Host(root / "host")
        self.cache = DemoCache(root)
        self._job: int | None = None

    def fill(self) -> None:
        cache, host = self.cache, self.host
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda sample: host.create(sample.name), (*SAMPLES, *SHALLOW)))
            for outcome in cache.warm([host.url(sample.name) for sample in SAMPLES]):
                if outcome.error:
                    raise outcome.error
            for job in JOBS:
                self._run(job)
            for name, ref, days in SNAPSHOTS:
                past.age_snapshot(cache, cache.snapshot(host.url(name), ref=ref).path, days)
            for sample in SHALLOW:
                past.keep_shallow_copy(
                    cache, host.url(sample.name), *host.pack_tip(sample.name), sample.days_unused
                )
            cache.pin(*cache.find([host.url(PINNED)]))
            past.invent_history(cache, host.url)
            list(pool.map(lambda sample: host.push(sample.name, sample.waiting), SAMPLES))
        cache.fill_with_other_files()
        past.invent_trend(cache)
        host.slow_down()

    def _workspace_of(self, job: Job) -> Path:
        folder = pipeline_folder(self.root, job)
        return folder / folder.name

    def _run(self, job: Job) -> None:
        root = self._workspace_of(job)
        root.mkdir(parents=True)
        with _environment(REFCACHE_JOB=job.name):
            self.cache.checkout(self.host.url(job.repository), CheckoutOptions(path=root, workspace=root))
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
            command_line(*arguments),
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
    """Set these variables, and restore the whole environment afterwards."""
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
    with tempfile.TemporaryDirectory(prefix="refcache-demo-") as folder, _environment():
        root = Path(folder).resolve()
        # Keep the user's own settings out of the demo, and the demo out of the user's cache.
        for name in [
            name for name in os.environ if name.startswith(_THEIR_VARIABLES) and name != "REFCACHE_THEME"
        ]:
            del os.environ[name]
        # No item is under this home, so none is shown with a ~ as if it were the user's own.
        home = root / "home"
        home.mkdir()
        os.environ.update(HOME=str(home), REFCACHE_ONLY_UNDER=str(root))
        stage = Stage(root)
        os.environ.update(GIT_SSH_COMMAND=f"sh {shlex.quote(str(stage.host.ssh))}", GIT_SSH_VARIANT="ssh")
        try:
            stage.fill()
            yield stage
        finally:
            stage.stop_job()
