"""The write lock, and the note beside it that tells other processes who holds it and how far they are."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from refcache.agents.this_job import current_job
from refcache.base.events import Event, Progress, Work
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import Record, as_list, read_record, scan, whole_number
from refcache.base.text import printable
from refcache.base.units import format_time, parse_time
from refcache.store import locks
from refcache.store.directory import Store

FILLING = "fill behind a job"
_PUBLISH_INTERVAL = 0.2
_LOG_LINES = 20


class Activity(NamedTuple):
    """Work that some process is doing on the cache now."""

    key: str
    url: str
    action: str
    job: str
    host: str
    pid: int
    started: float
    progress: Progress | None
    log: tuple[str, ...]

    @property
    def is_filling(self) -> bool:
        return self.action == FILLING

    @property
    def holder(self) -> str:
        return f"{self.job + ', ' if self.job else ''}pid {self.pid} on {self.host} ({self.action})"


class Writer(NamedTuple):
    lock: int
    work: Work  # Events sent to this Work also reach other processes.
    waited: bool


@contextmanager
def writing(
    store: Store,
    key: str,
    url: str,
    action: str,
    work: Work,
    timeout: float | None = None,
    *,
    hold: Callable[..., AbstractContextManager[int]] = locks.hold,
) -> Iterator[Writer]:
    """Hold a repository's write lock, and publish our progress. `hold` is the function that takes it."""
    waited = False

    def holder() -> str:
        activity = _read(store, key)
        return activity.holder if activity else "another process"

    def on_wait() -> None:
        nonlocal waited
        waited = True
        if timeout is None:
            work.explain_delay(f"Waiting for {holder()}", url)
            work.emit(Progress(url, "Waiting for another process"))

    def progress() -> int | None:
        """A value that changes while the holder makes progress, since it rewrites its note each time."""
        with suppress(OSError):
            return (store.activity / f"{key}.json").stat().st_mtime_ns
        return None

    limit = store.settings.lock_timeout if timeout is None else timeout
    path = locks.lock_path(store, key, "write")
    with hold(store, path, work, timeout=limit, holder=holder, on_wait=on_wait, progress=progress) as lock:
        note = _Note(store, key, url, action)
        try:
            yield Writer(lock, work.branch(note.hear), waited)
        finally:
            with suppress(OSError):
                note.path.unlink()


class _Note:
    def __init__(self, store: Store, key: str, url: str, action: str) -> None:
        self.path = store.activity / f"{key}.json"
        self._store = store
        self._record: Record = {
            "url": url,
            "action": action,
            "job": current_job(),
            "host": os.uname().nodename,
            "pid": os.getpid(),
            "started": format_time(time.time()),
            "log": [],
        }
        self._publish()

    def hear(self, event: Event) -> None:
        if isinstance(event, Progress):
            self._record |= event._asdict()
        else:
            self._record["log"] = [*self._record["log"], event.text[:300]][-_LOG_LINES:]
        if time.monotonic() - self._published >= _PUBLISH_INTERVAL:
            self._publish()

    def _publish(self) -> None:
        self._published = time.monotonic()
        with suppress(OSError):
            self._store.write_record(self.path, self._record)


def running(store: Store) -> list[Activity]:
    """What all processes are doing now.

    A killed process leaves its note behind, so only notes whose lock is held count.
    """
    keys = (entry.name.removesuffix(".json") for entry in scan(store.activity))
    found = (_read(store, key) for key in keys if locks.is_held(locks.lock_path(store, key, "write")))
    return sorted((activity for activity in found if activity), key=lambda activity: activity.started)


def _read(store: Store, key: str) -> Activity | None:
    record = read_record(store.activity / f"{key}.json")
    if not record:
        return None
    url, action, job, host, phase = (
        printable(str(record.get(name, ""))) for name in ("url", "action", "job", "host", "phase")
    )
    amounts = (whole_number(record.get(name)) for name in ("percent", "bytes", "rate"))
    log = record.get("log")
    return Activity(
        key,
        url,
        action,
        job,
        host,
        whole_number(record.get("pid")) or 0,
        parse_time(record.get("started")) or 0,
        Progress(url, phase, *amounts) if phase else None,
        tuple(printable(str(line)) for line in as_list(log)),
    )
