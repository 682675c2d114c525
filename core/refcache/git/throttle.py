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
        self._turn = threading.Lock()

    @contextmanager
    def taking(self, work: Work) -> Iterator[None]:
        if not self.slowed:
            yield
            return
        while not self._turn.acquire(timeout=POLL_SECONDS):
            work.check()
        try:
            yield
        finally:
            self._turn.release()
