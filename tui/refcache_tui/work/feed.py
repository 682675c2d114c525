"""Keeping the view current, on threads of its own so that the screen never waits.

Reading the repositories, looking at the disks' items, measuring them, and exploring the other files each have
a thread, since any of them may take long or hang. They queue what they find for one more, which makes views.
"""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from refcache import (
    Activity,
    Cache,
    CancelToken,
    DiskItem,
    DiskReport,
    ItemState,
    RefcacheError,
    Rule,
    group_entries,
    plan_prune,
    ready_rule,
)
from refcache_tui.work.measuring import Measurer
from refcache_tui.work.tasks import in_words, step_back
from refcache_tui.work.view import View, freed_by, taken_by

_IDLE_POLL = 0.5
_BUSY_POLL = 0.2
# We also poll, because Docker, people, and jobs on a runner that is not set up don't change the cache's
# stamp.
_LOOK_SECONDS = 15
_SCAN_SECONDS = 60
_RECORD_SECONDS = 600
_FIRST_DRAWING_SECONDS = 0.2
_OTHER_FILES_LAST = 3600

Change = Callable[[View], View]


class _Reader:
    """A thread that reads when it is asked to, and when what it read has grown old."""

    def __init__(
        self, read: Callable[[], None], seconds: float, stopped: threading.Event, *, can_wait: bool = False
    ) -> None:
        self._can_wait = can_wait
        self._read, self._seconds, self._stopped = read, seconds, stopped
        self._wake = threading.Event()
        self._urgent = threading.Event()
        self.thread = threading.Thread(target=self._work, daemon=True)

    def ask(self, *, urgent: bool) -> None:
        if urgent:
            self._urgent.set()
        self._wake.set()

    def _work(self) -> None:
        if self._can_wait:
            step_back()
        while not self._stopped.is_set():
            self._wake.clear()
            self._urgent.clear()
            started = time.monotonic()
            self._read()
            # However busy the machine, reading takes at most a fifth of our time.
            took = time.monotonic() - started
            self._urgent.wait(4 * took)
            self._wake.wait(max(self._seconds, 100 * took))


def _has_an_outdated_size(view: View) -> bool:
    """Whether an item's size has changed since it was measured. Items in use always change, so
    don't count.
    """
    items = view.report.items if view.report else ()
    return any(
        item.measured and item.state is not ItemState.IN_USE and item.has_changed_size() for item in items
    )


class Feed:
    def __init__(
        self,
        cache: Cache,
        on_view: Callable[[View], object],
        on_activity: Callable[[list[Activity]], object],
        on_history: Callable[[], object],
    ) -> None:
        self._cache = cache
        self._on_view = on_view
        self._on_activity = on_activity
        self._on_history = on_history
        self._view = View()
        self._changes: deque[Change] = deque()
        self._sizes: deque[DiskItem] = deque()
        self._since_look: list[DiskItem] = []  # measured since the latest look began
        # Deleting one of these paths by hand doesn't change the cache's stamp.
        self._borrowing: list[Path] = []
        self._measure_all = False
        self._explore_again = False
        self._others: tuple[DiskItem, ...] | None = None  # once we have measured them ourselves
        self._cancel = CancelToken()
        self._wake = threading.Event()
        self._stopped = threading.Event()
        self._has_looked = threading.Event()
        self._has_scanned = threading.Event()
        self._measurer = Measurer(cache, self._take_size)
        self._scanner = _Reader(self._scan, _SCAN_SECONDS, self._stopped)
        self._looker = _Reader(self._look, _LOOK_SECONDS, self._stopped)
        self._recorder = _Reader(self._record, _RECORD_SECONDS, self._stopped, can_wait=True)
        self._follower = threading.Thread(target=self._follow, daemon=True)

    def start(self) -> None:
        readers = (self._looker, self._scanner, self._measurer, self._recorder)
        for thread in (self._follower, *(reader.thread for reader in readers)):
            thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._measurer.stop()
        self._cancel.cancel()
        self._recorder.ask(urgent=True)
        self.rescan()
        # Don't wait for the looker thread. It changes nothing, and may be waiting for a hung Docker engine.
        for thread in (self._follower, self._scanner.thread, self._measurer.thread, self._recorder.thread):
            if thread.is_alive():
                thread.join(2)

    def rescan(self, *, measure: bool = False, urgent: bool = True) -> None:
        self._measure_all |= measure
        self._explore_again |= measure
        for reader in (self._looker, self._scanner):
            reader.ask(urgent=urgent)
        self._wake.set()

    def _queue(self, change: Change) -> None:
        self._changes.append(change)
        self._wake.set()

    def _take_size(self, item: DiskItem) -> None:
        self._since_look.append(item)
        self._sizes.append(item)

    def _scan(self) -> None:
        self._has_looked.wait(2)
        try:
            entries = list(self._cache.scan())
            self._borrowing = [b.ends_with for entry in entries for b in entry.borrowers if b.ends_with]
            repositories = tuple(group_entries(entries, self._view.repositories))
            stats, problem = self._cache.summarize(entries), next(iter(self._cache.setting_problems), None)
        # Show even a bug as a message, or the screen would say "Reading" for ever.
        except Exception as error:
            self._queue(partial(replace, loading=False, scan_problem=in_words(error)))
        else:
            self._queue(
                partial(replace, repositories=repositories, stats=stats, loading=False, scan_problem=problem)
            )
        self._has_scanned.set()

    def _look(self) -> None:
        def take(report: DiskReport, *, whole: bool) -> None:
            self._queue(partial(self._with_report, report, whole, measured))
            self._has_looked.set()

        self._since_look = measured = list[DiskItem]()
        try:
            if not self._has_looked.is_set():
                # Thousands of entries take a second to read, so the rest is drawn first. The scan then reads
                # them, and the cache remembers that.
                began = time.monotonic()
                first = self._cache.report(kinds=lambda kind: not (kind.in_cache or kind.slow), search=False)
                self._queue(partial(self._with_report, first, False, measured))
                # Threads share one core, so with many rows the screen gets a moment to draw them.
                self._stopped.wait(min((time.monotonic() - began) / 3, _FIRST_DRAWING_SECONDS))
                self._has_looked.set()
                self._queue(partial(replace, trend=self._cache.trend()))
                self._has_scanned.wait(2)
            take(self._cache.report(on_partial=partial(take, whole=False)), whole=True)
            self._queue(partial(replace, policy_problem=self._cache.policy_problem()))
            found = {self._cache.name_of(url): url for url in self._cache.found_repositories()}
            self._queue(partial(replace, found=found))
        except Exception as error:
            self._queue(partial(replace, looking=False, look_problem=in_words(error)))
            self._has_looked.set()

    def _record(self) -> None:
        """Once every size is known, measure the other files and add a sample to the disks' trend."""
        view = self._view
        if not (view.report and view.settled):
            return
        report, again, self._explore_again = view.report, self._explore_again, False
        # Errors are ignored here. The screen then only lacks a trend, or has one row for all other files.
        with suppress(RefcacheError, OSError):
            max_age = 0 if again else _OTHER_FILES_LAST
            report = self._cache.with_other_files(report, max_age=max_age, cancel=self._cancel)
            self._others = report.others
            self._queue(self._with_others)
        with suppress(RefcacheError, OSError):
            if not self._stopped.is_set():
                self._cache.record_sizes(replace(report, disks=self._cache.disks(report)))
                self._queue(partial(replace, trend=self._cache.trend()))

    def _with_others(self, view: View) -> View:
        if not view.report or self._others in (None, view.report.others):
            return view
        return replace(view, report=replace(view.report, others=self._others or ()))

    def _with_report(self, report: DiskReport, whole: bool, measured: list[DiskItem], view: View) -> View:
        if measured:
            unknown = {item.key for item in report.items if not item.measured}
            report = report.with_items(item for item in measured.copy() if item.key in unknown)
        if not whole and (earlier := view.report):
            # Until the slow kinds have answered again, their last answer stands.
            slow = [item for item in earlier.items if report.kinds[item.kind].slow]
            disks = {disk.path: disk for disk in (*earlier.disks, *report.disks)}
            items = (*report.items, *slow)
            report = replace(report, items=items, disks=tuple(disks.values()), problems=earlier.problems)
        everything, self._measure_all = self._measure_all, False
        self._measurer.offer(report.items, everything=everything)
        view = replace(view, report=report, looking=view.looking and not whole, look_problem=None)
        return self._with_others(view)

    def _follow(self) -> None:
        activity: list[Activity] = []
        history: object = None
        stamp: object = None
        while not self._stopped.is_set():
            self._wake.clear()
            started = time.monotonic()
            with suppress(RefcacheError, OSError):
                earlier, activity = activity, self._cache.activity()
                if activity != earlier:
                    self._on_activity(activity)
                if (grown := self._cache.log_stamp()) != history:
                    history = grown
                    self._on_history()
                seen, stamp = stamp, (self._cache.stamp(), [item.key for item in activity])
                if seen not in (None, stamp) or not all(map(os.path.lexists, self._borrowing)):
                    self.rescan(urgent=False)
            try:
                view = self._next_view()
            except Exception as error:
                view = replace(self._view, looking=False, look_problem=in_words(error))
            if view.disks != self._view.disks and _has_an_outdated_size(view):
                self.rescan(urgent=False)
            if view is not self._view:
                has_settled = view.settled and (not self._view.settled or self._explore_again)
                self._view = view
                if has_settled:
                    self._recorder.ask(urgent=self._explore_again)
                self._on_view(view)
            self._stopped.wait(0 if view.looking else min(time.monotonic() - started, 1))
            self._wake.wait(_BUSY_POLL if activity or view.unmeasured else _IDLE_POLL)

    def _next_view(self) -> View:
        view = self._view
        while self._changes:
            view = self._changes.popleft()(view)
        # Count the waiting items before taking the sizes, so that a count of 0 means that no size is missing.
        unmeasured, undecided = self._measurer.waiting()
        sizes = [self._sizes.popleft() for _ in range(len(self._sizes))]
        if view.report and sizes:
            if any(view.report.kinds[item.kind].in_cache for item in sizes):
                self._scanner.ask(urgent=not unmeasured)
            view = replace(view, report=view.report.with_items(sizes))
        if view.report and view.report is not self._view.report:
            view = self._with_sums(view, view.report)
        disks = tuple(sorted(self._cache.disks(view.report), key=lambda disk: -round(disk.fullness, 2)))
        if (unmeasured, undecided) != (view.unmeasured, view.undecided):
            view = replace(view, unmeasured=unmeasured, undecided=undecided)
        return view if disks == view.disks else replace(view, disks=disks)

    def _with_sums(self, view: View, report: DiskReport) -> View:
        rule = ready_rule(report, self._cache.settings)
        everything = plan_prune(report, Rule(older_than=0, include=("all",)))
        return replace(view, taken=taken_by(report), can_go=freed_by(everything.removed), floor=rule.min_free)
