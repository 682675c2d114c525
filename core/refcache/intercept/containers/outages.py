"""`stale-if-error` for a fetch in a container, whose HTTP helper the host can't see.

The container reports how the server answered, from git's trace with all secrets left out. A false report
gains it nothing, since a container can read the whole cache anyway. But no report proves that a repository is
public: only the host's own fetches do.
"""

from __future__ import annotations

import os
import select
from contextlib import ExitStack, suppress

from refcache.intercept.containers.slots import Slot, Slots

_LONGEST_TRACE = 1_000_000
_QUIET_SECONDS = 0.3  # the container's shell may be a little behind its helper


class ContainerHelper:
    """Does for `StandIn` what `HostSide` does on the host. relay-in-container.sh has the other side."""

    git_dir = ""

    def __init__(self, slots: Slots, slot: Slot, cleanup: ExitStack) -> None:
        self._news, self._heard = slot.news, b""
        # Git writes its whole trace to the first pipe. We never read that one, but only keep it open.
        for name in (f"{slot.number}.raw-trace", f"{slot.number}.trace"):
            cleanup.callback(slots.unlink, name)
            self._trace = slots.make_pipe(name, reads=True)

    def trace(self) -> list[str] | None:
        while len(self._heard) < _LONGEST_TRACE and select.select([self._trace], [], [], _QUIET_SECONDS)[0]:
            if not (chunk := os.read(self._trace, 1 << 16)):
                break
            self._heard += chunk
        return self._heard.decode(errors="replace").split("\n") if self._heard else None

    def dismiss_helper(self) -> None:
        self._tell("dismissed")

    def say(self, text: str) -> None:
        self._tell(f"say {text}")

    def _tell(self, news: str) -> None:
        with suppress(OSError):
            os.write(self._news, f"{news}\n".encode())
