"""Keeping a picture of the cache current, on threads of its own so that the screen never waits."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from refcache import Activity, Cache, Entry, RefcacheError, Repository, Stats, Survey, group_entries
from refcache.formatting import explain

_IDLE_POLL = 0.5
_BUSY_POLL = 0.2
# Changes made by hand or by other tools leave no stamp, and leases run out by themselves.
_FULL_SCAN_SECONDS = 60
_FIRST_ROWS = 200
_PARTIAL_SECONDS = 0.5


@dataclass(frozen=True)
class View:
    repositories: tuple[Repository, ...] = ()
    stats: Stats | None = None
    loading: bool = True
    removable_bytes: int = 0  # of entries that nothing pins, borrows or fetches
    problem: str | None = None

    def find(self, name: str) -> Repository | None:
        return next((found for found in self.repositories if found.repository == name), None)


def is_removable(entry: Entry) -> bool:
    return not (entry.pinned or entry.borrowers or entry.fetching)


class Feed:
    def __init__(
        self, cache: Cache, on_view: Callable[[View], object], on_activity: Callable[[list[Activity]], object]
    ) -> None:
        self._cache = cache
        self._watch = cache.watch()
        self._on_view = on_view
        self._on_activity = on_activity
        self._view = View()
        self._wake = threading.Event()
        self._stopped = threading.Event()
        self._wanted = self._measure_all = True
        self._unmeasured: deque[Entry] = deque()
        self._measure_wake = threading.Event()
        self._sizes_changed = False
        self._threads = [threading.Thread(target=loop, daemon=True) for loop in (self._follow, self._measure)]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        for event in (self._stopped, self._wake, self._measure_wake):
            event.set()
        for thread in self._threads:
            if thread.is_alive():
                thread.join(2)

    def rescan(self, *, measure: bool = False) -> None:
        self._measure_all |= measure
        self._wanted = True
        self._wake.set()

    def survey(self) -> Survey:
        """Blocks: call it from a worker."""
        return self._watch.survey()

    def _follow(self) -> None:
        activity: list[Activity] = []
        rest_until = scanned_at = 0.0
        while not self._stopped.is_set():
            self._wake.clear()
            with suppress(RefcacheError):
                earlier, activity = activity, self._cache.activity()
                if activity != earlier:
                    self._on_activity(activity)
                    self._wanted |= {item.key for item in activity} != {item.key for item in earlier}
            now = time.monotonic()
            stale = self._sizes_changed or now - scanned_at > _FULL_SCAN_SECONDS
            if self._wanted or (now > rest_until and (stale or self._watch.changed())):
                self._wanted = self._sizes_changed = False
                self._scan()
                scanned_at = time.monotonic()
                # However busy the machine, scanning takes at most a fifth of our time.
                rest_until = scanned_at + 4 * (scanned_at - now)
            self._wake.wait(_BUSY_POLL if activity else _IDLE_POLL)

    def _scan(self) -> None:
        entries: list[Entry] = []
        shown_at = 0.0
        try:
            for entry in self._watch.scan():
                if self._stopped.is_set():
                    return
                entries.append(entry)
                due = len(entries) % _FIRST_ROWS == 0 and time.monotonic() - shown_at > _PARTIAL_SECONDS
                if self._view.loading and due:
                    self._publish(entries, loading=True)
                    # Stand back while the first rows are drawn.
                    self._stopped.wait(0 if shown_at else 0.15)
                    shown_at = time.monotonic()
            self._publish(entries, loading=False)
        except (RefcacheError, OSError) as error:
            self._view = replace(self._view, loading=False, problem=explain(error))
            self._on_view(self._view)
            return
        if self._measure_all or not self._unmeasured:
            waiting = [entry for entry in entries if self._measure_all or not entry.measured]
            self._unmeasured = deque(sorted(waiting, key=lambda entry: (entry.measured, -entry.size_bytes)))
            self._measure_all = False
            self._measure_wake.set()

    def _publish(self, entries: list[Entry], *, loading: bool) -> None:
        self._view = View(
            tuple(group_entries(entries, self._view.repositories)),
            self._watch.stats(entries),
            loading,
            sum(entry.size_bytes for entry in entries if is_removable(entry)),
            next(iter(self._watch.setting_problems), None),
        )
        self._on_view(self._view)

    def _measure(self) -> None:
        while self._measure_wake.wait() and not self._stopped.is_set():
            self._measure_wake.clear()
            while (waiting := self._unmeasured) and not self._stopped.is_set():
                entry, started = waiting.popleft(), time.monotonic()
                with suppress(RefcacheError, OSError):
                    if self._watch.measure(entry) is not entry:
                        self._sizes_changed = True
                if entry.measured:
                    # Only checking a record, so leave half of the time to the screen and the jobs.
                    self._stopped.wait(time.monotonic() - started)
