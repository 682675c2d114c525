"""Work in progress: ours, which runs on a few threads, and that of other processes."""

from __future__ import annotations

import itertools
import os
import sys
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from enum import Enum

from refcache import Activity, CancelledError, CancelToken, Event, Level, Progress
from refcache.formatting import explain_fault

_FETCHES_AT_ONCE = 4
_FINISHED_KEPT = 200
_numbers = itertools.count()


class Status(Enum):
    RUNNING = "running"
    QUEUED = "queued"
    FAILED = "failed"
    CANCELLED = "cancelled"
    DONE = "done"


@dataclass(eq=False)
class Task:
    action: str
    subject: str  # a repository's name, or what else the task is about
    run: Callable[[Task], str] | None = None  # returns a summary; None for another process's
    owner: str = "you"
    status: Status = Status.QUEUED
    progress: Progress | None = None
    quick: bool = False
    summary: str = ""
    started: float = 0
    finished: float = 0
    log: deque[str] = field(default_factory=lambda: deque(maxlen=500))
    cancel: CancelToken = field(default_factory=CancelToken)
    number: int = field(default_factory=lambda: next(_numbers))
    clock: Callable[[], float] = float
    url: str = field(default="", repr=False)  # as typed, so it may hold a secret
    refused_by: str = ""  # the web server that refused access, where a token might help
    process: tuple[str, int] = field(default_factory=lambda: (os.uname().nodename, os.getpid()))
    _phase_start: tuple[float, int] = (0, 0)

    @property
    def active(self) -> bool:
        return self.status in (Status.RUNNING, Status.QUEUED)

    @property
    def fetches(self) -> bool:
        return self.action in ("fetch", "warm", "clone", "fill")

    def hear(self, event: Event) -> None:
        """Store an event, on the worker's thread. Nothing is drawn, so many events can't slow the screen."""
        if not isinstance(event, Progress):
            self.log.append(f"warning: {event.text}" if event.level is Level.WARNING else event.text)
            return
        if not self.progress or self.progress.phase != event.phase:
            self._phase_start = (self.clock(), event.percent or 0)
            if self.run:
                self.log.append(event.phase)
        self.progress = event

    def seconds_left(self) -> float | None:
        since, first_percent = self._phase_start
        percent, elapsed = self.progress and self.progress.percent, self.clock() - since
        if not percent or percent <= first_percent or elapsed < 1:
            return None
        return elapsed * (100 - percent) / (percent - first_percent)


def step_back() -> None:
    """Lower the priority of this thread and its children, so that the screen and jobs get the CPU first."""
    if sys.platform == "linux":  # elsewhere this would slow the whole process
        os.nice(7)


class Tasks:
    def __init__(
        self, clock: Callable[[], float], on_submit: Callable[[], object], on_finish: Callable[[Task], object]
    ) -> None:
        self._clock = clock
        self._on_submit = on_submit
        self._on_finish = on_finish
        self._all: list[Task] = []
        self._untold: list[Task] = []
        self._others: dict[tuple[str, float], Task] = {}
        self._slow_lane = ThreadPoolExecutor(_FETCHES_AT_ONCE, initializer=step_back)
        # Someone who is freeing a full disk must not wait behind a hundred fetches.
        self._quick_lane = ThreadPoolExecutor(1)

    def ordered(self) -> list[Task]:
        """The tasks in order: running, then queued, then finished with the latest first."""
        return sorted(
            self._all,
            key=lambda task: (
                task.status is not Status.RUNNING,
                not task.active,
                -task.finished,
                task.number,
            ),
        )

    def running(self) -> list[Task]:
        return [task for task in self._all if task.status is Status.RUNNING]

    def active(self, *, ours: bool = False) -> list[Task]:
        return [task for task in self._all if task.active and (task.run or not ours)]

    def submit(
        self, action: str, subject: str, run: Callable[[Task], str], *, quick: bool = False, url: str = ""
    ) -> Task:
        task = Task(action, subject, run, quick=quick, url=url, clock=self._clock)
        self._add(task)
        if not quick:
            self._untold.append(task)
        (self._quick_lane if quick else self._slow_lane).submit(self._work, task, run)
        self._on_submit()
        return task

    def take_news(self, finished: Task) -> list[Task]:
        """The finished tasks to report now. Overlapping tasks are reported together, but a failure
        at once.
        """
        if finished.quick:
            return [finished]
        if any(task.active for task in self._untold):
            return [finished] if finished.status is Status.FAILED else []
        news, self._untold = self._untold, []
        return news

    def cancel(self, task: Task) -> None:
        task.cancel.cancel()
        if task.status is Status.QUEUED:
            task.status, task.finished = Status.CANCELLED, self._clock()

    def retry(self, task: Task) -> None:
        if task.run:
            self.forget([task])
            self.submit(task.action, task.subject, task.run, quick=task.quick, url=task.url)

    def refused(self) -> list[Task]:
        return [task for task in self.ordered() if task.refused_by]

    def forget(self, tasks: Sequence[Task]) -> None:
        gone = {task for task in tasks if not task.active}
        self._all = [task for task in self._all if task not in gone]

    def follow(self, activities: Sequence[Activity], name_of: Callable[[str], str]) -> None:
        """Take in what other processes are doing now."""
        us = (os.uname().nodename, os.getpid())
        current = {(item.key, item.started): item for item in activities if (item.host, item.pid) != us}
        # Drop the tasks that have ended. The history shows how they ended.
        if ended := {self._others.pop(key) for key in self._others.keys() - current.keys()}:
            self._all = [task for task in self._all if task not in ended]
        for key, item in current.items():
            if key not in self._others:
                action, owner = item.action, item.job or f"pid {item.pid}"
                if item.is_filling:
                    action, owner = "fill", f"behind {item.job or 'a job'}"
                self._others[key] = Task(
                    action,
                    name_of(item.url),
                    None,
                    owner,
                    Status.RUNNING,
                    started=item.started,
                    url=item.url,
                    process=(item.host, item.pid),
                    clock=self._clock,
                )
                self._add(self._others[key])
            task = self._others[key]
            task.log = deque([f"Run by {item.holder}", *item.log])
            if item.progress:
                task.hear(item.progress)

    def stop(self) -> None:
        """Cancel our tasks, and wait until every git that we started has ended."""
        for task in self.active(ours=True):
            self.cancel(task)
        for lane in (self._slow_lane, self._quick_lane):
            lane.shutdown(cancel_futures=True)

    def _add(self, task: Task) -> None:
        self._all.append(task)
        self.forget([task for task in self._all if not task.active][:-_FINISHED_KEPT])

    def _work(self, task: Task, run: Callable[[Task], str]) -> None:
        if task.cancel.cancelled:
            return
        task.status, task.started = Status.RUNNING, self._clock()
        try:
            task.summary, status = run(task), Status.DONE
        except CancelledError:
            status = Status.CANCELLED
        except Exception as error:  # Even a bug only fails this task, and the others go on.
            task.summary, status = in_words(error), Status.FAILED
        last_words = task.summary or status.value
        if not (task.log and task.log[-1].endswith(last_words)):
            task.log.append(last_words)
        task.finished, task.status = self._clock(), status
        self._on_finish(task)


def in_words(error: Exception) -> str:
    """An error as a sentence for the user. A bug is also written to the crash log."""
    return explain_fault(error, "the UI")


def report_on(finished: Sequence[Task]) -> str:
    """A sentence on how these went. Empty if they were all cancelled."""
    done, failed = (
        [task for task in finished if task.status is status] for status in (Status.DONE, Status.FAILED)
    )
    several = len(done) + len(failed) > 1
    if not failed:
        if several:
            return f"{len(done):,} done."
        return f"{done[0].action.title()} {done[0].subject}: {done[0].summary}" if done else ""
    first = failed[0]
    what = (
        f"{len(done):,} done, {len(failed):,} failed. {first.subject}"
        if several
        else f"{first.action.title()} of {first.subject} failed"
    )
    token = ", or T to give a token" if any(task.refused_by for task in failed) else ""
    return f"{what}: {first.summary[:280]} Press 4 for more{token}."


def reason_first(error: str, url: str) -> str:
    """Remove the URL from the start of an error, for places that already name the repository."""
    reason = error.removeprefix(f"{url} ") if url else error
    return error if reason == error else reason[:1].upper() + reason[1:]
