"""Running steps side by side. Plain threads, since concurrent.futures is slow to import."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence

from refcache.base.events import Work
from refcache.base.lean_typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from typing import TypeVar

    T = TypeVar("T")
    U = TypeVar("U")


def usable_cores() -> int:
    """The cores that this process may run on, which in a container may be fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Background(threading.Thread):
    """A call in a thread that starts at once, and that keeps the call's error for whoever waits.

    The thread doesn't keep the process alive, so a call that hangs can be left behind.
    """

    def __init__(self, call: Callable[[], object]) -> None:
        super().__init__(daemon=True)
        self._call = call
        self.error: BaseException | None = None
        self.start()

    def run(self) -> None:
        try:
            self._call()
        except BaseException as error:
            self.error = error


def run_all(steps: Sequence[Callable[[Work], T]], work: Work, jobs: int) -> list[T]:
    """Run at most `jobs` steps at a time. The first failure cancels the rest, and is raised once they end."""
    shared = work.branch()
    waiting = list(enumerate(steps))[::-1]
    results: dict[int, T] = {}
    errors: list[BaseException] = []

    def drain() -> None:
        while not errors:
            try:
                index, step = waiting.pop()
            except IndexError:
                return
            try:
                shared.check()
                results[index] = step(shared)
            except BaseException as error:
                errors.append(error)
                shared.cancel.cancel()

    threads = [threading.Thread(target=drain) for _ in range(min(jobs, len(steps)) - 1)]
    try:
        for thread in threads:
            thread.start()
        drain()
        for thread in threads:
            thread.join()
    finally:
        shared.cancel.cancel()
        for thread in threads:
            if thread.is_alive():
                thread.join()
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(steps))]


def run_both(one: Callable[[Work], T], other: Callable[[Work], U], work: Work) -> tuple[T, U]:
    steps: list[Callable[[Work], Any]] = [one, other]
    first, second = run_all(steps, work, jobs=2)
    return first, second
