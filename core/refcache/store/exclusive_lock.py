"""An exclusive lock for commands that no job waits for. filelock is too slow to import on a job's path.

It is the same flock that `locks.py` and the earlier releases take, so each keeps the others out.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from refcache.base.errors import BusyError
from refcache.store.directory import Store


@contextmanager
def exclusive(store: Store, path: Path, *, timeout: float, holder: str = "another process") -> Iterator[None]:
    # Without flock, filelock would fall back to a marker file, which no other lock of ours respects.
    lock = FileLock(path, timeout, thread_local=False, fallback_to_soft=False, preserve_lock_file=True)
    try:
        lock.acquire()
    except Timeout:
        raise BusyError(f"Still locked by {holder}.", "Try again when it has finished.") from None
    try:
        store.share(path)
        yield
    finally:
        lock.release()
