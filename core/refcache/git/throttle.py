"""Backing off from a server that takes few requests at once."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from refcache.base.events import POLL_SECONDS, Work


class Throttle:
    """Shared by the fetches of one job. Once a server has answered 429, they go one at a time."""

    def __init__(self) -> None:
        self.slowed = False
        self._running = 0
        self._changed = threading.Condition()

    @contextmanager
    def taking(self, work: Work) -> Iterator[None]:
        with self._changed:
            # Also wait for the requests that began before the 429, or they would make this one fail again.
            while self.slowed and self._running:
                work.check()
                self._changed.wait(POLL_SECONDS)
            self._running += 1
        try:
            yield
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()
