"""File locks, which the system releases when their holder dies. They are plain flocks.

Each repository has two. The one process that changes the repository holds its `write` lock. Readers share its
`use` lock, and a removal takes that exclusively.
"""

from __future__ import annotations

import fcntl
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from refcache.base.errors import BusyError
from refcache.base.events import Work
from refcache.base.units import format_age
from refcache.store.directory import Store

# A timeout that is long enough to get past another process's `is_held`, and too short to count as waiting.
BRIEFLY = 0.2
# After this long, a wait tells the user who holds the lock.
_SILENT_SECONDS = 2


def lock_path(store: Store, key: str, purpose: str) -> Path:
    return store.locks / f"{key}.{purpose}"


@contextmanager
def hold(
    store: Store,
    path: Path,
    work: Work,
    *,
    timeout: float,
    shared: bool = False,
    holder: Callable[[], str] = lambda: "another process",
    on_wait: Callable[[], None] | None = None,
    progress: Callable[[], object] = lambda: None,
) -> Iterator[int]:
    """Hold a lock file, and yield its descriptor for git to inherit.

    The wait goes on past the timeout for as long as `progress` keeps changing.
    """
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    except PermissionError:
        # The file is another user's, so open it read-only. Only on NFS does flock need write access.
        if not path.exists():
            raise
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        store.share(path)
        if not _try_lock(descriptor, shared):
            attempt = partial(_try_lock, descriptor, shared)
            wait_for_lock(path, attempt, work, timeout, holder, on_wait, progress)
        with _unlocking(descriptor):
            yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def using(store: Store, key: str, work: Work) -> Iterator[None]:
    """Share an entry's use lock, which keeps it from being removed."""
    path = lock_path(store, key, "use")
    timeout = max(store.settings.lock_timeout, BRIEFLY)
    with hold(store, path, work, timeout=timeout, shared=True, holder=lambda: "a prune"):
        yield


@contextmanager
def alone(store: Store, key: str, work: Work, timeout: float = BRIEFLY) -> Iterator[None]:
    """Take an entry's use lock exclusively. Raises BusyError if a job is using the entry."""
    with hold(store, lock_path(store, key, "use"), work, timeout=timeout, holder=lambda: "a running job"):
        yield


@contextmanager
def for_removal(
    store: Store, path: Path, work: Work, holder: str, timeout: float = BRIEFLY
) -> Iterator[int | None]:
    """Hold a lock alone, or yield None if there is no such file and we can't make it.

    That happens on a disk with no free inode, where a prune is needed most. Nobody can be holding a lock that
    doesn't exist.
    """
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(hold(store, path, work, timeout=timeout, holder=lambda: holder))
        except OSError:
            if os.path.lexists(path):
                raise
            lock = None
        yield lock


@contextmanager
def directory(path: Path, work: Work, timeout: float) -> Iterator[int | None]:
    """Keep other checkouts out of a workspace, on file systems that can lock a directory."""
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            taken = _try_lock(descriptor, shared=False)
        except OSError:
            yield None
            return
        if not taken:
            attempt = partial(_try_lock, descriptor, shared=False)
            wait_for_lock(path, attempt, work, timeout, lambda: f"another checkout into {path}")
        with _unlocking(descriptor):
            yield descriptor
    finally:
        os.close(descriptor)


def is_held(path: Path) -> bool:
    """Whether someone holds this lock exclusively. Works on a read-only cache."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
    except OSError:
        return False
    try:
        return not _try_lock(descriptor, shared=True)
    finally:
        os.close(descriptor)


def wait_for_lock(
    path: Path,
    try_lock: Callable[[], bool],
    work: Work,
    timeout: float,
    holder: Callable[[], str],
    on_wait: Callable[[], None] | None = None,
    progress: Callable[[], object] = lambda: None,
) -> None:
    """Call `try_lock` until it succeeds. Raises BusyError after `timeout` seconds without progress."""
    began = moved_at = time.monotonic()
    awaited, seen, pause = holder(), progress(), 0.001
    has_spoken = on_wait is not None
    if on_wait and timeout:
        on_wait()
    try:
        while not try_lock():
            if timeout and (latest := progress()) != seen:
                seen, moved_at = latest, time.monotonic()
                if latest:
                    awaited = holder()
            if time.monotonic() - moved_at >= timeout:
                waited = f" after {format_age(timeout)}" if timeout > BRIEFLY else ""
                raise BusyError(f"Still locked by {holder()}{waited}.", "Try again when it has finished.")
            if not has_spoken and time.monotonic() - began > _SILENT_SECONDS:
                has_spoken = True
                who = holder() + _process_that_holds(path)
                work.explain_delay(f"Waiting for {who}, for up to {format_age(timeout)}.")
            work.sleep(pause)
            pause = min(pause * 2, 0.03)
    finally:
        if timeout > BRIEFLY:
            work.note_wait(time.monotonic() - began, awaited)


def _process_that_holds(path: Path) -> str:
    """Text such as " (process 4242)" that names a lock's holder. Empty if /proc/locks doesn't show it."""
    with suppress(OSError):
        status = os.stat(path)
        file = f"{os.major(status.st_dev):02x}:{os.minor(status.st_dev):02x}:{status.st_ino}"
        # A line is like `1: FLOCK ADVISORY WRITE 4242 08:01:1234 0 EOF`.
        for words in map(str.split, Path("/proc/locks").read_text().splitlines()):
            if words[5:6] == [file]:
                is_stopped = b"\nState:\tT" in Path(f"/proc/{words[4]}/status").read_bytes()
                return f" (process {words[4]}{', which is stopped' if is_stopped else ''})"
    return ""


@contextmanager
def _unlocking(descriptor: int) -> Iterator[None]:
    try:
        yield
    finally:
        # Closing is not enough: a daemon that git started may have inherited the descriptor.
        fcntl.flock(descriptor, fcntl.LOCK_UN)


def _try_lock(descriptor: int, shared: bool) -> bool:
    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
