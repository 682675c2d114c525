"""The cache never takes the job's disk. The job needs room for its own pack, and for the files in it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from refcache.intercept.request import UnusualError
from refcache.store.directory import Store
from refcache.store.spares import room_above_floor

_FOR_THE_JOB = 4  # times what we take
_AMPLE = 20 * 10**9
_LOOK_EVERY = 256_000


def require_room(store: Store, size: int) -> None:
    """For a file that lasts no longer than the fetch."""
    if room_above_floor(store) < min(size * _FOR_THE_JOB, size + _AMPLE):
        raise UnusualError("The cache's disk is too near its floor.")


def require_room_to_keep(store: Store, size: int) -> None:
    if store.settings.max_size is not None and size > store.settings.max_size:
        raise UnusualError("The pack is larger than max-size.")
    require_room(store, size)


def while_there_is_room(store: Store, chunks: Iterable[bytes]) -> Iterator[bytes]:
    size, next_look = 0, 0
    for chunk in chunks:
        if (size := size + len(chunk)) >= next_look:
            require_room(store, size)
            next_look = size + _LOOK_EVERY
        yield chunk
