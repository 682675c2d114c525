"""Walking entries and workspaces behind the screen, so that no job has to."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Generic, TypeVar

from refcache import CancelToken, Entry, RefcacheError, Workspace

Measured = TypeVar("Measured", Entry, Workspace)
_RETRY_SECONDS = 60


class Measurer(Generic[Measured]):
    """One thread that measures what has no current size, the unknown first and then the largest."""

    def __init__(
        self, measure: Callable[[Measured, CancelToken], Measured], on_change: Callable[[], object]
    ) -> None:
        self._measure: Callable[[Measured, CancelToken], Measured] = measure
        self._on_change = on_change
        self._waiting: deque[Measured] = deque()
        self._not_before: dict[str, float] = {}
        self._wake = threading.Event()
        self._cancel = CancelToken()
        self.thread = threading.Thread(target=self._work, daemon=True)

    def offer(self, found: Sequence[Measured], *, everything: bool) -> None:
        if everything or not self._waiting:
            now = time.monotonic()
            due = [
                each
                for each in found
                if everything or (not each.measured and self._not_before.get(each.name, 0) < now)
            ]
            self._waiting = deque(sorted(due, key=lambda each: (each.measured, -each.size_bytes)))
            self._wake.set()

    def stop(self) -> None:
        self._cancel.cancel()
        self._wake.set()

    def _work(self) -> None:
        while self._wake.wait() and not self._cancel.cancelled:
            self._wake.clear()
            while (waiting := self._waiting) and not self._cancel.cancelled:
                each, started = waiting.popleft(), time.monotonic()
                self._not_before[each.name] = float("inf")
                measured = each
                with suppress(RefcacheError, OSError):
                    measured = self._measure(each, self._cancel)
                took = time.monotonic() - started
                # However often a job touches it, walking it takes at most a fifth of our time.
                self._not_before[each.name] = time.monotonic() + (
                    4 * took if measured.measured else _RETRY_SECONDS
                )
                if measured != each:
                    self._on_change()
                if each.measured:
                    # Only checking a record, so leave half of the time to the screen and the jobs.
                    time.sleep(min(took, 0.5))
