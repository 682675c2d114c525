"""What is known of each host, and the threads that find it out. The screens only read it."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from refcache import (
    CancelledError,
    CancelToken,
    Event,
    Fleet,
    Host,
    HostError,
    HostList,
    HostPlan,
    HostStats,
    Level,
    Progress,
    RefcacheError,
    Rule,
    Trouble,
)
from refcache.formatting import count, format_size
from refcache_tui.dialogs.add import Addition

T = TypeVar("T")
# Each warming host opens four connections to the forge.
_WARMING_AT_ONCE = 25
_MEASURING_AT_ONCE = 16
_MOST_FETCHES_SHOWN = 8


@dataclass
class Job:
    """Warming or pruning one host."""

    action: str
    total: int = 0  # repositories
    done: int = 0
    started: bool = False
    fetches: dict[str, Progress] = field(default_factory=dict)
    cancel: CancelToken = field(default_factory=CancelToken)

    def hear(self, event: Event) -> None:
        # A new dict each time, since the screen may be reading the old one.
        if isinstance(event, Progress):
            self.fetches = dict(list((self.fetches | {event.url: event}).items())[-_MOST_FETCHES_SHOWN:])
        elif event.level is Level.RESULT:
            self.done += 1
            self.fetches = {url: progress for url, progress in self.fetches.items() if url != event.url}


@dataclass(frozen=True)
class Result:
    summary: str
    failures: tuple[str, ...] = ()
    remark: str = ""
    freed_bytes: int = 0


@dataclass(eq=False)
class HostRow:
    host: Host
    stats: HostStats | None = None
    error: RefcacheError | None = None
    asked_at: float | None = None  # while an answer is awaited
    asking: CancelToken = field(default_factory=CancelToken)
    measuring: bool = False
    job: Job | None = None
    result: Result | None = None

    @property
    def is_current(self) -> bool:
        """Whether the host is known to run a release that supports the Hosts section."""
        return bool(self.stats.version) if self.stats else self.trouble is Trouble.NO_CACHE

    @property
    def trouble(self) -> Trouble | None:
        if isinstance(self.error, HostError):
            return self.error.trouble
        return Trouble.FAILED if self.error else None


class Board:
    def __init__(self, fleet: Fleet, listed: HostList, source: str, *, read_only: bool = False) -> None:
        self.fleet, self.listed, self.source, self.read_only = fleet, listed, source, read_only
        self._rows = {host: HostRow(host) for host in listed.hosts}
        self.rows = list(self._rows.values())
        self.changed = False  # the screen looks at this several times a second, and resets it
        # a message about each finished piece of work, and whether any of it failed
        self.reports: list[tuple[str, bool]] = []
        self._cancel = CancelToken()
        self._turn_to_measure = threading.Semaphore(_MEASURING_AT_ONCE)
        self._threads: list[threading.Thread] = []

    @property
    def working(self) -> list[HostRow]:
        return [row for row in self.rows if row.job]

    def token(self) -> CancelToken:
        return CancelToken(self._cancel)

    def stop(self) -> None:
        self._cancel.cancel()
        for thread in self._threads:
            thread.join(3)

    def on_each(
        self,
        rows: Sequence[HostRow],
        act: Callable[[HostRow], T],
        take: Callable[[HostRow, T | RefcacheError], object],
        then: Callable[[], object] = lambda: None,
        at_once: int = 500,
    ) -> None:
        """Start `act` on each host, and return at once. The callbacks run on other threads."""

        def hear(host: Host, result: T | RefcacheError) -> None:
            take(self._rows[host], result)
            self.changed = True

        def run() -> None:
            hosts = [row.host for row in rows]
            self.fleet.each(hosts, lambda host, _: act(self._rows[host]), hear, at_once=at_once)
            then()

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        self._threads = [*(other for other in self._threads if other.is_alive()), thread]
        self.changed = True

    def ask(self, rows: Sequence[HostRow]) -> None:
        """Ask hosts for their figures. After a quick answer, a host measures its items and its row is
        updated.
        """
        tokens = {row: self.token() for row in rows}
        for row, token in tokens.items():
            row.asking.cancel()
            row.asking, row.asked_at = token, time.monotonic()

        def take(row: HostRow, answer: HostStats | RefcacheError) -> None:
            if tokens[row].cancelled:
                return
            row.stats, row.error = (answer, None) if isinstance(answer, HostStats) else (None, answer)
            if row.stats and row.stats.unmeasured_workspaces and not row.measuring:
                self._measure(row)
            row.asked_at = None

        self.on_each(rows, lambda row: self.fleet.stats(row.host, tokens[row]), take)

    def _measure(self, row: HostRow) -> None:
        def take(row: HostRow, answer: HostStats | RefcacheError) -> None:
            row.measuring = False
            if isinstance(answer, HostStats) and row.stats is before:
                row.stats = answer
            elif isinstance(answer, HostStats):
                self.ask([row])  # The row changed while we measured, so this answer may be out of date.

        def measure(row: HostRow) -> HostStats:
            with self._turn_to_measure:
                return self.fleet.stats(row.host, self._cancel, measure=True)

        row.measuring, before = True, row.stats
        self.on_each([row], measure, take)

    def warm(self, rows: Sequence[HostRow], addition: Addition) -> None:
        repositories = addition.listed.repositories

        def warm(row: HostRow, job: Job) -> Result:
            outcomes = self.fleet.warm(
                row.host,
                repositories,
                recursive=addition.recursive,
                lfs=addition.lfs,
                on_event=job.hear,
                cancel=job.cancel,
            )
            failures = tuple(
                each.summary if each.url in each.summary else f"{each.url}: {each.summary}"
                for each in outcomes
                if each.error
            )
            warmed = count(len(outcomes) - len(failures), "repository", "repositories")
            failed = f", {len(failures):,} failed" if failures else ""
            return Result(f"Warmed {warmed}{failed}", failures)

        self._work(rows, "Warming", warm, len(repositories), _WARMING_AT_ONCE)

    def prune(self, rule: Rule, plans: dict[HostRow, HostPlan]) -> None:
        def prune(row: HostRow, job: Job) -> Result:
            done = self.fleet.prune(row.host, rule, plans[row], job.cancel)
            summary = f"Removed {count(len(done.removed), 'item')} and freed {format_size(done.freed_bytes)}"
            failures = tuple(f"{item.path}: {item.reason}" for item in done.spared if item.failed)
            return Result(summary, failures, done.shortfall, done.freed_bytes)

        self._work(list(plans), "Pruning", prune)

    def _work(
        self,
        rows: Sequence[HostRow],
        action: str,
        act: Callable[[HostRow, Job], Result],
        total: int = 0,
        at_once: int = 500,
    ) -> None:
        jobs = {row: Job(action, total, cancel=self.token()) for row in rows}
        results: list[Result] = []
        for row, job in jobs.items():
            row.job, row.result = job, None

        def start(row: HostRow) -> Result:
            jobs[row].started = True
            return act(row, jobs[row])

        def take(row: HostRow, result: Result | RefcacheError) -> None:
            if not isinstance(result, CancelledError):
                row.result = (
                    result if isinstance(result, Result) else Result(f"{action} failed", (str(result),))
                )
                results.append(row.result)
            self.ask([row])
            row.job = None

        self.on_each(
            rows, start, take, lambda: self.reports.append(_report(action, len(rows), results)), at_once
        )


def _report(action: str, hosts: int, results: Sequence[Result]) -> tuple[str, bool]:
    failed, freed = sum(bool(each.failures) for each in results), sum(each.freed_bytes for each in results)
    endings = (
        (len(results) - failed, "is done on"),
        (failed, "had failures on"),
        (hosts - len(results), "was cancelled on"),
    )
    told = ", and ".join(f"{ending} {count(number, 'host')}" for number, ending in endings if number)
    gain = f" It freed {format_size(freed)}." if freed else ""
    return f"{action} {told}.{gain}", bool(failed)
