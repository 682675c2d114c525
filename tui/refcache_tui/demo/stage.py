"""Filling the demo's cache through the real code, then giving it a past."""

from __future__ import annotations

import os
import random
import shlex
import signal
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from refcache import Cache, CheckoutOptions, Rule
from refcache.events import Work
from refcache.git.runner import require_git
from refcache.store import ledger
from refcache.store.disk import Store
from refcache.store.layout import COMMIT_RECORD
from refcache.units import DAY, format_time
from refcache_tui.demo.host import Host


class Sample(NamedTuple):
    name: str
    megabytes: float
    days_unused: float
    hits: int
    waiting: float  # megabytes of upstream commits that the cache hasn't fetched


_SAMPLES = (
    Sample("acme/monorepo", 16, 0, 1204, 8),
    Sample("acme/game-assets", 13, 64, 12, 5),
    Sample("ml/training-data", 10, 41, 7, 4),
    Sample("acme/mobile-app", 6, 2, 388, 4),
    Sample("vendor/compiler", 5, 120, 3, 3),
    Sample("tools/sdk", 3, 12, 88, 30),
    Sample("acme/web", 2.5, 0.2, 951, 3),
    Sample("acme/legacy-portal", 2, 210, 1, 2),
    Sample("acme/api", 1.5, 1.2, 640, 2),
    Sample("infra/terraform", 0.8, 5, 132, 2),
    Sample("acme/docs", 0.5, 19, 45, 2),
    Sample("tools/lint-rules", 0.1, 3, 277, 2),
)
_WORKSPACES = (
    ("acme/monorepo", "runner-1/monorepo", "CI / unit tests #8121", True),
    ("acme/monorepo", "runner-2/monorepo", "Nightly / package #8097", False),
    ("acme/monorepo", "runner-3/monorepo", "CI / docs #8119", False),
    ("acme/mobile-app", "runner-1/mobile-app", "CI / android #3310", False),
    ("acme/web", "runner-1/web", "CI / lint #5542", False),
    ("acme/web", "runner-2/web", "Deploy / preview #5547", False),
    ("acme/legacy-portal", "runner-2/legacy-portal", "CI / build #77", False),
)
_SNAPSHOTS = (
    ("tools/sdk", "v1.0.0", 33),
    ("tools/sdk", "v1.2.0", 12),
    ("tools/lint-rules", "v1.2.0", 3),
    ("acme/web", "v1.1.0", 9),
)


class Stage:
    def __init__(self, root: Path) -> None:
        self._root = root
        self.host = Host(root / "host")
        self.cache = Cache(root / "cache")
        self._job: int | None = None

    def fill(self) -> None:
        cache, host = self.cache, self.host
        for sample in _SAMPLES:
            host.push(sample.name, sample.megabytes, releases=3)
        for outcome in cache.warm([host.url(sample.name) for sample in _SAMPLES]):
            if outcome.error:
                raise outcome.error
        for name, place, job, running in _WORKSPACES:
            with _environment(REFCACHE_JOB=job):
                cache.checkout(host.url(name), CheckoutOptions(path=self._root / place))
            if not running:
                cache.release(self._root / place)
        ages = {}
        for name, ref, days in _SNAPSHOTS:
            borrower = self._root / "runner-1/web" if name == "tools/lint-rules" else None
            ages[cache.snapshot(host.url(name), ref=ref, borrower=borrower).path] = days
        cache.pin(*cache.find([host.url("acme/game-assets")]))
        cache.save_policy(Rule(max_size=120_000_000))
        self._invent_a_past(ages)
        for sample in _SAMPLES:
            host.push(sample.name, sample.waiting)
        host.slow_down()

    def _invent_a_past(self, snapshot_ages: dict[Path, int]) -> None:
        store, now, chance = Store(self.cache.path), time.time(), random.Random(1)
        mirrors = {entry.url: entry for entry in self.cache.entries(filter="kind:mirror")}
        for sample in _SAMPLES:
            with ledger.editing(
                store, ledger.record_path(store, mirrors[self.host.url(sample.name)].name), Work()
            ) as record:
                used = now - sample.days_unused * DAY
                fetched = max(used, now - chance.uniform(0.1, 9) * DAY)
                record.update(
                    last_accessed=format_time(used), last_fetched=format_time(fetched), hits=sample.hits
                )
                for use in record.get("recent", ()):
                    use[0] = format_time(used)
        for path, days in snapshot_ages.items():
            with ledger.editing(store, path / COMMIT_RECORD, Work()) as record:
                record["clonedAt"] = record["lastAccessed"] = format_time(now - days * DAY)
        with ledger.editing(store, ledger.counters_path(store), Work()) as record:
            for ago in range(1, 30):
                busy = 0.2 if time.gmtime(now - ago * DAY).tm_wday >= 5 else 1
                misses = int(chance.randint(2, 12) * busy)
                day = {
                    "hit": int(chance.randint(110, 190) * busy),
                    "miss": misses,
                    "fetched_bytes": (misses + 2) * chance.randint(3, 7) * 10**6,
                }
                record["days"][format_time(now - ago * DAY)[:10]] = day
                for name, amount in day.items():
                    record["total"][name] = record["total"].get(name, 0) + amount

    def start_job(self) -> None:
        """A checkout in another process, with enough to fetch that it can be watched."""
        program = "import sys; from refcache.cli.main import run; sys.exit(run(sys.argv[1:]))"
        arguments = [
            "checkout",
            self.host.url("tools/sdk"),
            "--path",
            str(self._root / "runner-2/sdk"),
            "--cache-dir",
            str(self.cache.path),
        ]
        self._job = os.posix_spawn(
            sys.executable,
            [sys.executable, "-P", "-c", program, *arguments],
            {**os.environ, "REFCACHE_JOB": "CI / build #912"},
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
            HOME=folder,
            XDG_CONFIG_HOME=folder,
            GIT_SSH_COMMAND=f"sh {shlex.quote(str(stage.host.ssh))}",
            GIT_SSH_VARIANT="ssh",
        )
        try:
            stage.fill()
            yield stage
        finally:
            stage.stop_job()
