"""How much of its disk the cache may use.

It leaves free the floor (`min-free`), and what running fetches need.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from refcache.base.errors import BusyError
from refcache.base.events import Work
from refcache.base.system.files import is_real_dir, scan, unique_name
from refcache.base.system.sizes import disk_space
from refcache.store import locks
from refcache.store.directory import Store

_LARGEST_DEFAULT_FLOOR = 5 * 10**9  # with no min-free, the floor is 5% of the disk, up to this much
# We assume that a job needs three times the size of its pack, for the pack and its files, up to this limit.
_JOB_FACTOR, _LARGEST_JOB = 3, 20 * 10**9
# Optional work must also leave room for jobs that have yet to start, and for what they build.
_OPTIONAL_FACTOR, _PLENTY = 10, 10**9


def room_above_floor(store: Store) -> int:
    total, free = disk_space(store.root)
    min_free = store.settings.min_free
    return free - (min_free.of(total) if min_free else min(total // 20, _LARGEST_DEFAULT_FLOOR))


def job_needs(pack_bytes: int) -> int:
    return min(pack_bytes * _JOB_FACTOR, _LARGEST_JOB)


def room_for_fetches(store: Store, least_pack_bytes: int = 0) -> int:
    """The bytes that the jobs which are fetching now still need.

    A first download's size isn't known in advance, so each counts as at least `least_pack_bytes`.
    """
    return sum(job_needs(max(size, least_pack_bytes)) for size in _running_fetches(store))


def has_room_to_keep(store: Store, size: int) -> bool:
    """Whether the cache may keep something that a job has downloaded.

    That job counts among the running fetches.
    """
    return room_above_floor(store) - size >= max(room_for_fetches(store, size), job_needs(size))


def has_room_for_optional(store: Store, size: int) -> bool:
    """Whether there is room for work that only speeds up later jobs, such as a spare pack or a repack."""
    return room_above_floor(store) - room_for_fetches(store) >= max(size * _OPTIONAL_FACTOR, _PLENTY)


@contextmanager
def announced_fetch(store: Store, pack_bytes: int) -> Iterator[None]:
    """Tell other processes that a job is fetching about `pack_bytes`.

    The announcement is a locked, empty file with the size in its name.
    """
    with ExitStack() as stack:
        with suppress(OSError, BusyError):
            store.make_dir(folder := _announcements(store))
            if is_real_dir(folder):
                path = folder / f"{unique_name()}.{pack_bytes}"
                stack.enter_context(locks.hold(store, path, Work(), timeout=locks.BRIEFLY))
                stack.callback(_withdraw, path)
        yield


def _announcements(store: Store) -> Path:
    return store.home / "fetching"


def _withdraw(path: Path) -> None:
    with suppress(OSError):
        os.unlink(path)


def _running_fetches(store: Store) -> Iterator[int]:
    if not is_real_dir(_announcements(store)):
        return
    for path in map(Path, scan(_announcements(store))):
        if not locks.is_held(path):
            _withdraw(path)  # its process was killed
        elif path.suffix[1:].isdecimal():
            yield int(path.suffix[1:])
