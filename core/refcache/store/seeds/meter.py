"""Progress of the files that make up one transfer."""

from __future__ import annotations

import time

from refcache.base.events import Progress, Work

_INTERVAL = 0.1


class Meter:
    def __init__(self, url: str, phase: str, total_bytes: int, work: Work) -> None:
        self._url, self._phase, self._total, self._work = url, phase, max(total_bytes, 1), work
        self._began = self._reported = time.monotonic()
        self._done = 0

    def add(self, amount: int) -> None:
        self._done += amount
        if (now := time.monotonic()) - self._reported >= _INTERVAL or self._done == self._total:
            self._reported = now
            rate = int(self._done / max(now - self._began, 0.001))
            percent = min(self._done * 100 // self._total, 100)
            self._work.emit(Progress(self._url, self._phase, percent, self._done, rate))
