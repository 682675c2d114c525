"""Writing the history: a line of JSON for each thing done, in files of at most a day and a megabyte."""

from __future__ import annotations

import json
import os
import re
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from refcache.agents.this_job import current_agent, current_job
from refcache.base.errors import CacheError, CancelledError, explain
from refcache.base.events import Work, seconds_covered
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import scan
from refcache.base.text import printable
from refcache.base.units import DAY, format_size, format_time
from refcache.base.urls import RepoUrl, redact
from refcache.store.directory import Store
from refcache.store.savings import add_saving

LIFETIME = 30 * DAY
MOST_BYTES = 20_000_000
DONE, FAILED = "done", "failed"
NOT_KEPT = "The pack was not kept."  # The note of a fetch starts with this if its pack was not cached.
_WARMED = {"miss": "mirrored", "hit": "up to date"}
_DONE = {"fetch": "fetched", "remove": "removed", "job": "ended"}
_FILE_BYTES = 1_000_000
_LONGEST_TEXT = 1000
_NOTICEABLE_SECONDS = 1


class LogRecord(NamedTuple):
    """A job, checkout, snapshot, fetch or removal that has ended."""

    time: float  # of its end, in seconds since the epoch
    action: str
    url: str = ""
    ref: str = ""
    job: str = ""
    outcome: str = DONE  # or a CacheUse, or failed
    seconds: float = 0.0
    waited_seconds: float = 0.0
    fetched_bytes: int = 0
    error: str = ""
    repository: str = ""
    waited_for: str = ""
    remote_seconds: float = 0.0
    path: str = ""
    saved_bytes: int = 0
    freed_bytes: int = 0
    pid: int = 0
    host: str = ""
    note: str = ""  # why it was removed, or went without the cache
    item: str = ""  # the name of what was removed, if that was outside the cache
    agent: str = ""  # that ran the job
    warmed: bool = False  # a fetch ahead of any job
    # The remaining fields describe a removal.
    kind: str = ""
    rule: str = ""
    by_policy: bool = False
    free_bytes: int = 0  # on its disk, just before
    last_used: float = 0.0

    @property
    def result(self) -> str:
        """The outcome in a word or two, for people."""
        if self.warmed and self.outcome in _WARMED:
            return _WARMED[self.outcome]
        return _DONE.get(self.action, DONE) if self.outcome == DONE else self.outcome

    @property
    def went_without_the_cache(self) -> bool:
        return self.outcome == "bypassed" or self.note.startswith(NOT_KEPT)

    @property
    def removed_the_repository(self) -> bool:
        return self.action == "remove" and not self.error and self.kind in ("mirror", "shallow")

    @property
    def removed_outside(self) -> str:
        """The name of the removed item, if it was outside the cache.

        Release 0.2 marks a workspace only in `note`.
        """
        is_a_workspace = self.action == "remove" and self.note.startswith("workspace")
        return self.path if is_a_workspace and self.path.startswith("/") else self.item

    @property
    def cause(self) -> str:
        """Why it failed, or what took its time."""
        if self.error:
            return self.error
        noticeable = max(_NOTICEABLE_SECONDS, self.seconds / 4)
        causes = {
            f"waited {self.waited_seconds:.1f} s for {self.waited_for}": self.waited_seconds >= noticeable,
            f"downloaded {format_size(self.fetched_bytes)}": self.fetched_bytes,
            f"the remote took {self.remote_seconds:.1f} s": self.remote_seconds >= noticeable,
            f"freed {format_size(self.freed_bytes)}": self.freed_bytes,
            self.note: self.note,
        }
        return "; ".join(cause for cause, applies in causes.items() if applies)


class Logged:
    """The facts for a history record, which the work fills in as it goes."""

    def __init__(self, url: RepoUrl | str, ref: str, path: str) -> None:
        self.url = url  # This is a plain string until it has been parsed as a URL.
        self.ref = ref
        self.path = path
        self.outcome: str = DONE
        self.note = ""
        self.warmed = False
        self.avoided_bytes = 0  # what it would have downloaded without the cache


@contextmanager
def logged(
    store: Store,
    action: str,
    url: RepoUrl | str,
    work: Work,
    *,
    ref: str = "",
    path: str = "",
    began: float = 0,
) -> Iterator[Logged]:
    """Add a history record for the work, even if it fails, and count what the cache saved."""
    began, facts, error = began or time.monotonic(), Logged(url, ref, path), ""
    try:
        yield facts
    except BaseException as raised:
        known = CancelledError() if isinstance(raised, KeyboardInterrupt) else raised
        error = explain(known) or type(known).__name__
        raise
    finally:
        fetched = sum(work.tally.downloads)
        record = LogRecord(
            time.time(),
            action,
            str(facts.url),
            facts.ref,
            outcome=FAILED if error else str(facts.outcome),
            seconds=time.monotonic() - began,
            waited_seconds=seconds_covered(work.tally.waits),
            fetched_bytes=fetched,
            error=error,
            repository=facts.url.identity if isinstance(facts.url, RepoUrl) else "",
            waited_for=work.tally.waited_for,
            remote_seconds=seconds_covered(work.tally.remote),
            path=facts.path,
            saved_bytes=facts.avoided_bytes - fetched,
            note=facts.note,
            warmed=facts.warmed,
        )
        if log_as_ours(store, record) and record.saved_bytes:
            add_saving(store, record.repository, record.saved_bytes, warmed=record.warmed)


def log_as_ours(store: Store, record: LogRecord) -> bool:
    """Add a record with this process's job, pid and host.

    Returns whether the cache can be written. It never fails.
    """
    try:
        if not (store.check_format() and store.keeps_records):
            return False
    except (OSError, CacheError):
        return False
    with suppress(OSError):
        append(
            store,
            record._replace(
                job=current_job(), agent=current_agent(), pid=os.getpid(), host=os.uname().nodename
            ),
        )
    return True


def append(store: Store, record: LogRecord) -> None:
    """Add a record to the history. It is a single write to the end of a file, so it needs no lock."""
    fields = {name: _for_disk(value) for name, value in record._asdict().items() if value}
    fields["time"] = format_time(record.time)
    # The newline comes first, so that it also ends a line which a kill or a full disk tore.
    line = "\n" + json.dumps(fields, ensure_ascii=False, separators=(",", ":"))
    descriptor = _open_latest(store, format_time(record.time)[:10])
    try:
        os.write(descriptor, line.encode())
    finally:
        os.close(descriptor)


def _for_disk(value: object) -> object:
    if isinstance(value, float):
        return round(value, 3)
    if not isinstance(value, str):
        return value
    if "@" in value:
        value = redact(value)
    if "?" in value:
        value = re.sub(r"(://[^\s?]+\?)[^\s']+", r"\1***", value)
    return printable(value.replace("\n", " "))[:_LONGEST_TEXT]


def log_files(store: Store) -> list[str]:
    """The names of the history's files, oldest first."""
    return sorted(file.name for file in scan(store.history) if file.name.endswith(".jsonl"))


def _open_latest(store: Store, day: str) -> int:
    names = log_files(store)
    if not names:
        store.make_dir(store.history)
    last = max((int(n[11:-6]) for n in names if n.startswith(day) and n[11:-6].isdecimal()), default=0)
    for number in range(last, last + 3):
        path = store.history / f"{day}.{number:05}.jsonl"
        try:
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK
            descriptor = os.open(path, flags, 0o666)
        except OSError:
            continue  # The file is another user's, or is not a regular file.
        status = os.fstat(descriptor)
        if stat.S_ISREG(status.st_mode) and status.st_nlink == 1 and status.st_size < _FILE_BYTES:
            if not status.st_size:
                store.share(path)
                _trim(store, names)
            return descriptor
        os.close(descriptor)
    raise PermissionError(f"{store.history} can't be written")


def _trim(store: Store, names: list[str]) -> None:
    """Delete the oldest files beyond the limits.

    Leave room for the new file, and for lines that are added to a file just as it fills.
    """
    oldest_day, room = format_time(time.time() - LIFETIME)[:10], MOST_BYTES - _FILE_BYTES * 5 // 4
    for name in reversed(names):
        with suppress(OSError):
            room -= (store.history / name).lstat().st_size
            if room < 0 or name < oldest_day:
                (store.history / name).unlink()
