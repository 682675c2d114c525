"""The first moment at which a job may have its commit. The talk with the remote then takes a while yet."""

from __future__ import annotations

import threading

from refcache.base.events import POLL_SECONDS, Event, Progress
from refcache.base.system.files import scan
from refcache.git.prefix_listing import LISTING
from refcache.git.refs import Refs
from refcache.git.remote import peel
from refcache.store.mirrors.mirror import Mirror

_LOOK_EVERY = 0.001


class EarlyStart:
    """One thread talks to the remote, and lets this hear it. Another waits."""

    def __init__(self) -> None:
        self._is_let_in = threading.Event()
        self._has_pack = threading.Event()
        self._has_ended = threading.Event()

    def hear(self, event: Event) -> None:
        if isinstance(event, Progress) and event.phase == LISTING:
            self._is_let_in.set()
        elif isinstance(event, Progress) and (event.phase, event.percent) == ("Receiving objects", 100):
            self._has_pack.set()

    def end(self) -> None:
        """Call this however the talk ends."""
        for moment in (self._has_ended, self._is_let_in, self._has_pack):
            moment.set()

    def wait_for(self, mirror: Mirror, cached: Refs, commit: str) -> bool:
        """True if the remote has let us in, the mirror has the commit, and the talk is still going."""
        is_held = mirror.held_commit(cached, commit) == commit
        while not (self._is_let_in if is_held else self._has_pack).wait(POLL_SECONDS):
            mirror.git.work.check()
        while not self._has_ended.is_set():
            if is_held:
                return True
            # The fetch holds the write lock, so such a file is its own.
            if not any(file.name.startswith("tmp_") for file in scan(mirror.path / "objects/pack")):
                return peel(mirror.git, commit) == commit
            self._has_ended.wait(_LOOK_EVERY)
        return False
