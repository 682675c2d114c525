"""Exclusive locks by filelock, for commands that no job waits for. It is too slow to import on a job's path.

It takes the same flock as `locks.py` and the earlier releases, so each keeps the others out.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from refcache.base.events import Work
from refcache.store import locks
from refcache.store.directory import Store


@contextmanager
def exclusive(
    store: Store,
    path: Path,
    work: Work,
    *,
    timeout: float,
    holder: Callable[[], str] = lambda: "another process",
    on_wait: Callable[[], None] | None = None,
    progress: Callable[[], object] = lambda: None,
) -> Iterator[int]:
    """Hold a lock file alone, and yield its descriptor. The arguments are those of `locks.hold`."""
    if os.path.exists(path) and not os.access(path, os.W_OK):
        # filelock can't take another user's lock file, since it opens the file for writing.
        with locks.hold(
            store, path, work, timeout=timeout, holder=holder, on_wait=on_wait, progress=progress
        ) as held:
            yield held
        return
    descriptors: list[int] = []
    # Without flock, filelock would fall back to a marker file, which no other lock of ours respects.
    lock = FileLock(
        path,
        thread_local=False,
        fallback_to_soft=False,
        preserve_lock_file=True,
        on_acquired=descriptors.append,
    )

    def try_lock() -> bool:
        try:
            lock.acquire(blocking=False)
        except Timeout:
            return False
        return True

    if not try_lock():
        locks.wait_for_lock(path, try_lock, work, timeout, holder, on_wait, progress)
    try:
        store.share(path)
        yield descriptors[-1]
    finally:
        lock.release()
