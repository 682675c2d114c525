"""The background process that makes a mirror for a job that didn't wait for it.

It stops if jobs need the room.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from refcache.base.errors import BusyError, CacheError, CancelledError, RefcacheError, surviving_faults
from refcache.base.events import CancelToken, Event, Level, Message, Progress, Work
from refcache.checkout.credentials import access_in_memory
from refcache.disk.enforcing import Occasion, enforce_policy
from refcache.git.auth import Access
from refcache.git.remote import git_for
from refcache.git.runner import Patience
from refcache.store import locks
from refcache.store.activity import FILLING
from refcache.store.directory import Store
from refcache.store.history import logged
from refcache.store.mirrors import background_fill
from refcache.store.mirrors.build import create, rebuild
from refcache.store.mirrors.lookup import wish_path
from refcache.store.mirrors.mirror import Mirror
from refcache.store.room import room_above_floor, room_for_fetches


def main(data: bytes) -> None:
    store, orders, credentials = background_fill.read_handover(data)
    access = access_in_memory(credentials, [order.top or order.url for order in orders])
    for order in orders:
        with surviving_faults("the process that fills mirrors", store.root):
            _fill(store, order, access)


def _fill(store: Store, order: background_fill.Order, access: Access) -> None:
    room = _Room(store)
    work = Work(room.watch, room.cancel)
    git = git_for(order.url, access, work, store.settings.stall_timeout, machine=order.machine, top=order.top)
    url = order.cached_as
    mirror = Mirror(store, url, git._replace(patience=Patience.OUTAGES))
    try:
        _make(mirror, room)
    except BusyError:
        return  # another process is making it
    except (RefcacheError, OSError):
        background_fill.note_wish(
            store, url, background_fill.NO_ROOM if room.cancel.cancelled else background_fill.FAILED
        )
        return
    if not store.setting_problems:
        enforce_policy(store, Work(), Occasion.AFTER_A_JOB)
    if not mirror.exists():
        background_fill.note_wish(store, url, background_fill.NO_ROOM)


def _make(mirror: Mirror, room: _Room) -> None:
    store, work = mirror.store, mirror.git.work
    with locks.using(store, mirror.key, work):
        if not mirror.exists():
            with mirror.writing(FILLING, timeout=0), _logging(mirror, room):
                if not mirror.exists():
                    create(mirror)
        elif mirror.record().get("damage"):
            with _logging(mirror, room):
                rebuild(mirror, mirror.generation())
    wish_path(store, mirror.url).unlink(missing_ok=True)


@contextmanager
def _logging(mirror: Mirror, room: _Room) -> Iterator[None]:
    with logged(mirror.store, "fetch", mirror.url, mirror.git.work) as facts:
        facts.note = "made in the background after a miss"
        try:
            room.watch(Progress("", ""))
            yield
        except CancelledError:
            raise CacheError("The mirror would not fit within max-size or the free disk.") from None
        facts.note = "; ".join([facts.note, *room.warnings])


class _Room:
    """Watches a download, and cancels it if it would exceed `max-size` or take the room that jobs need."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.cancel = CancelToken()
        # These go into the history, because a background process has no listener.
        self.warnings: list[str] = []

    def watch(self, event: Event) -> None:
        if isinstance(event, Message) and event.level is Level.WARNING:
            self.warnings.append(event.text)
        max_size = self._store.settings.max_size
        received = (event.bytes or 0) if isinstance(event, Progress) else 0
        is_in_the_way = room_above_floor(self._store) < room_for_fetches(self._store)
        if is_in_the_way or (max_size is not None and received > max_size):
            self.cancel.cancel()
