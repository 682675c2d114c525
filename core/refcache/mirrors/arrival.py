"""The moment at which a fetch has stored its pack. Checking and updating every ref then takes a while yet."""

from __future__ import annotations

import threading

from refcache.events import POLL_SECONDS, Event, Progress
from refcache.git.remote import peel
from refcache.mirrors.mirror import Mirror
from refcache.store.files import scan

_LOOK_EVERY = 0.001


class Arrival:
    """One thread fetches, and lets this hear it. Another waits."""

    def __init__(self) -> None:
        self._has_news = threading.Event()
        self._has_ended = threading.Event()

    def hear(self, event: Event) -> None:
        if isinstance(event, Progress) and (event.phase, event.percent) == ("Receiving objects", 100):
            self._has_news.set()

    def end(self) -> None:
        """Call this however the fetch ends."""
        self._has_ended.set()
        self._has_news.set()

    def wait_for(self, mirror: Mirror, commit: str) -> bool:
        """True if the remote has sent a pack, the mirror has the commit, and the fetch is still going."""
        while not self._has_news.wait(POLL_SECONDS):
            mirror.git.work.check()
        while not self._has_ended.wait(_LOOK_EVERY):
            # The fetch holds the write lock, so such a file is its own.
            if not any(file.name.startswith("tmp_") for file in scan(mirror.path / "objects/pack")):
                return peel(mirror.git, commit) == commit
        return False
