"""Keeping a picture of the cache current, on threads of its own so that the screen never waits."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from refcache import Activity, Cache, Entry, RefcacheError, Repository, Stats, Workspace, group_entries
from refcache_tui.work.measuring import Measurer
from refcache_tui.work.tasks import in_words

_IDLE_POLL = 0.5
_BUSY_POLL = 0.2
# Changes made by hand or by other tools leave no stamp, and leases run out by themselves.
_FULL_SCAN_SECONDS = 60
_UNMEASURED_SCAN_SECONDS = 2
_FIRST_ROWS = 200
_PARTIAL_SECONDS = 0.5


@dataclass(frozen=True)
class View:
    repositories: tuple[Repository, ...] = ()
    workspaces: tuple[Workspace, ...] = ()
    stats: Stats | None = None
    loading: bool = True
    problem: str | None = None

    def find(self, name: str) -> Repository | None:
        return next((found for found in self.repositories if found.repository == name), None)


class Feed:
    """`watch` blocks: screens call it from a worker."""

    def __init__(
        self,
        cache: Cache,
        on_view: Callable[[View], object],
        on_activity: Callable[[list[Activity]], object],
        on_history: Callable[[], object],
    ) -> None:
        self._cache = cache
        self.watch = cache.watch()
        self._on_view = on_view
        self._on_activity = on_activity
        self._on_history = on_history
        self._view = View()
        self._wake = threading.Event()
        self._stopped = threading.Event()
        self._wanted = True
        self._measure_all = self._sizes_changed = False
        self._entries = Measurer[Entry](lambda entry, _: self.watch.measure(entry), self._note_size)
        self._workspaces = Measurer[Workspace](self.watch.measure_workspace, self._note_size)
        follower = threading.Thread(target=self._follow, daemon=True)
        self._threads = (follower, self._entries.thread, self._workspaces.thread)

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._wake.set()
        self._entries.stop()
        self._workspaces.stop()
        for thread in self._threads:
            if thread.is_alive():
                thread.join(2)

    def rescan(self, *, measure: bool = False) -> None:
        self._measure_all |= measure
        self._wanted = True
        self._wake.set()

    def _note_size(self) -> None:
        self._sizes_changed = True

    def _follow(self) -> None:
        activity: list[Activity] = []
        history: object = None
        rest_until = scanned_at = 0.0
        while not self._stopped.is_set():
            self._wake.clear()
            with suppress(RefcacheError, OSError):
                earlier, activity = activity, self._cache.activity()
                if activity != earlier:
                    self._on_activity(activity)
                    self._wanted |= {item.key for item in activity} != {item.key for item in earlier}
                if (stamp := self.watch.log_stamp()) != history:
                    history = stamp
                    self._on_history()
            now = time.monotonic()
            settled = all(workspace.measured for workspace in self._view.workspaces)
            patience = _FULL_SCAN_SECONDS if settled else _UNMEASURED_SCAN_SECONDS
            stale = self._sizes_changed or now - scanned_at > patience
            if self._wanted or (now > rest_until and (stale or self.watch.changed())):
                self._wanted = self._sizes_changed = False
                self._scan()
                scanned_at = time.monotonic()
                # However busy the machine, scanning takes at most a fifth of our time.
                rest_until = scanned_at + 4 * (scanned_at - now)
            self._wake.wait(_BUSY_POLL if activity else _IDLE_POLL)

    def _scan(self) -> None:
        entries: list[Entry] = []
        shown_at, first = 0.0, self._view.loading
        try:
            for entry in self.watch.scan():
                if self._stopped.is_set():
                    return
                entries.append(entry)
                due = len(entries) % _FIRST_ROWS == 0 and time.monotonic() - shown_at > _PARTIAL_SECONDS
                if first and due:
                    self._publish(entries, (), loading=True)
                    # Stand back while the first rows are drawn.
                    self._stopped.wait(0 if shown_at else 0.15)
                    shown_at = time.monotonic()
            self._publish(entries, self.watch.workspaces(), loading=False)
        except Exception as error:  # even a bug is a message, and not a screen that reads for ever
            self._view = replace(self._view, loading=False, problem=in_words(error))
            self._on_view(self._view)
            return
        everything, self._measure_all = first or self._measure_all, False
        self._entries.offer(entries, everything=everything)
        self._workspaces.offer(self._view.workspaces, everything=everything)

    def _publish(self, entries: list[Entry], workspaces: Sequence[Workspace], *, loading: bool) -> None:
        self._view = View(
            tuple(group_entries(entries, self._view.repositories)),
            tuple(workspaces),
            self.watch.stats(entries, workspaces),
            loading,
            next(iter([*self.watch.setting_problems, *self.watch.workspace_problems]), None),
        )
        self._on_view(self._view)
