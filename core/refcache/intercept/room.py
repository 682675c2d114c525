"""Checks that a write to the cache leaves the running jobs their disk space."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from refcache.base.system.sizes import disk_space
from refcache.intercept.request import UnusualError
from refcache.store.directory import Store
from refcache.store.room import has_room_to_keep, job_needs, room_for_fetches

_LOOK_EVERY = 256_000


class NoRoomError(UnusualError):
    """There is too little space. Unlike other errors, this doesn't suggest that the cache is damaged."""


def require_room_to_keep(store: Store, size: int, what: str = "The pack is") -> None:
    if store.settings.max_size is not None and size > store.settings.max_size:
        raise NoRoomError(f"{what} larger than max-size.")
    if not has_room_to_keep(store, size):
        raise NoRoomError("The cache's disk is too low on space.")


def require_room_to_borrow(store: Store, size: int) -> None:
    """Check that there is space for new commits that we hold only during the fetch.

    For that short time, free space may fall below `min-free`.
    """
    if size < _LOOK_EVERY:
        return
    if disk_space(store.root)[1] - size < max(room_for_fetches(store), job_needs(size)):
        raise NoRoomError("The cache's disk has no room for the new commits.")


def while_there_is_room(require_room: Callable[[int], None], chunks: Iterable[bytes]) -> Iterator[bytes]:
    size, next_look = 0, 0
    for chunk in chunks:
        size += len(chunk)
        if size >= next_look:
            require_room(size)
            next_look = size + _LOOK_EVERY
        yield chunk
