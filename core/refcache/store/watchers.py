"""The files that identify a cache's watcher on this machine: the lock that it holds, and its record."""

from __future__ import annotations

import os
import re
import time
from contextlib import suppress
from pathlib import Path

from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import read_record, whole_number
from refcache.base.urls import digest
from refcache.base.version import __version__
from refcache.store import locks
from refcache.store.directory import Store

_REQUEST_SECONDS = 10  # how long a new watcher's request to take over stays valid


class WatcherRecord(NamedTuple):
    pid: int
    version: str
    for_a_job: bool  # whether the watcher was started for one job, and ends after that job does

    @classmethod
    def ours(cls, *, for_a_job: bool) -> WatcherRecord:
        return cls(os.getpid(), __version__, for_a_job)

    def outranks(self, other: WatcherRecord) -> bool:
        """Whether this watcher should replace `other`.

        A permanent one replaces a job's, and a newer release an older one.
        """
        return self._rank > other._rank

    @property
    def _rank(self) -> tuple[bool, list[int]]:
        return not self.for_a_job, [int(number) for number in re.findall("[0-9]{1,9}", self.version)]


def file_for_this_machine(folder: Path, name: str) -> Path:
    """A file name that is unique to this machine. Machines may share a cache, but each has its own disks."""
    return folder / name.format(machine=digest(os.uname().nodename, 8))


def lock_file(store: Store) -> Path:
    return file_for_this_machine(store.locks, "watcher-{machine}.hold")


def log_file(store: Store) -> Path:
    return file_for_this_machine(store.home, "watcher-{machine}.log")


def running_watcher(store: Store) -> WatcherRecord | None:
    """The watcher that runs now, if any. Its pid is 0 if a full disk left it no room for its record."""
    if not locks.is_held(lock_file(store)):
        return None
    return _read(lock_file(store).with_suffix(".json")) or WatcherRecord(0, __version__, for_a_job=False)


def already_watched(store: Store, watcher: WatcherRecord | None) -> str:
    who = f"Process {watcher.pid}" if watcher and watcher.pid else "Another process"
    return f"{who} is already watching the disks for {store.root}."


def note_enforcement(store: Store) -> None:
    """Record that the policy has run. `doctor` warns about a saved policy that never does."""
    with suppress(OSError):
        if store.settings.has_policy:
            store.write(_enforcement_marker(store), b"")


def last_enforcement(store: Store) -> float:
    with suppress(OSError):
        return os.lstat(_enforcement_marker(store)).st_mtime
    return 0


def _enforcement_marker(store: Store) -> Path:
    return file_for_this_machine(store.locks, "policy-{machine}.enforced")


def announce(store: Store, watcher: WatcherRecord) -> bool:
    """Write the watcher's record, and return whether there was room for it. Needs the watcher's lock."""
    file = lock_file(store).with_suffix(".json")
    with suppress(OSError):
        file.unlink(missing_ok=True)
        store.write_record(file, watcher._asdict())
        return True
    return False


def ask_to_give_way(store: Store, newcomer: WatcherRecord) -> None:
    with suppress(OSError):
        store.write_record(lock_file(store).with_suffix(".wanted"), newcomer._asdict())


def waiting_newcomer(store: Store) -> WatcherRecord | None:
    file = lock_file(store).with_suffix(".wanted")
    with suppress(OSError):
        if abs(time.time() - os.lstat(file).st_mtime) < _REQUEST_SECONDS:
            return _read(file)
    return None


def _read(file: Path) -> WatcherRecord | None:
    record = read_record(file)
    pid = whole_number(record.get("pid"))
    return WatcherRecord(pid, str(record.get("version"))[:40], bool(record.get("for_a_job"))) if pid else None
