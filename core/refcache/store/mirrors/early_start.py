"""Letting a checkout write its files before the mirror's fetch has ended.

Once the remote has accepted the login and the commit has arrived, the fetch still has refs to list and
update.
"""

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
    """The fetching thread passes its events to `hear`. The thread that writes the files calls `wait_for`."""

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
        """Call this when the fetch ends, even if it failed."""
        for moment in (self._has_ended, self._is_let_in, self._has_pack):
            moment.set()

    def wait_for(self, mirror: Mirror, cached: Refs, commit: str) -> bool:
        """Wait until the login is accepted and the mirror has the commit. False if the fetch ends first."""
        is_held = mirror.held_commit(cached, commit) == commit
        while not (self._is_let_in if is_held else self._has_pack).wait(POLL_SECONDS):
            mirror.git.work.check()
        while not self._has_ended.is_set():
            if is_held:
                return True
            # Wait until git has finished its pack. The fetch holds the write lock, so any temporary file is
            # its own.
            if not any(file.name.startswith("tmp_") for file in scan(mirror.path / "objects/pack")):
                return peel(mirror.git, commit) == commit
            self._has_ended.wait(_LOOK_EVERY)
        return False
