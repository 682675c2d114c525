"""Whether a silent git is still at work. It says nothing of keep-alives, or of a long check."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import suppress

# Waiting in a loop, as curl does, takes less of a core than this.
_BUSY_SHARE = 0.02
_TICKS = 0.025  # CPU time is counted in hundredths of a second, for each process


class Liveness:
    """Watches the processes of one session. Without Linux's /proc it sees nothing."""

    def __init__(self, session: int, timeout: float, on_beat: Callable[[], None]) -> None:
        self._session = str(session)
        self._timeout = timeout
        self._on_beat = on_beat
        self._spoke_at = self._alive_at = self._looked_at = time.monotonic()
        self._seen: tuple[int, float] | None = None

    def goes_on(self, *, spoke: bool) -> bool:
        """False once no data has moved and no work was done for the whole timeout."""
        now = time.monotonic()
        if spoke:
            self._spoke_at = self._alive_at = self._looked_at = now
            self._seen = None
        # Looking reads all of /proc, so do it less often as the silence goes on.
        elif now - self._looked_at > min(max((now - self._spoke_at) / 4, 0.4), 5, self._timeout / 3):
            if self._beats(now - self._looked_at):
                self._alive_at = now
                self._on_beat()
            self._looked_at = now
        return now - self._alive_at <= self._timeout

    def _beats(self, seconds: float) -> bool:
        moved, computed, on_disk = self._totals()
        before, self._seen = self._seen or (moved, computed), (moved, computed)
        return on_disk or moved != before[0] or abs(computed - before[1]) > seconds * _BUSY_SHARE + _TICKS

    def _totals(self) -> tuple[int, float, bool]:
        moved, ticks, on_disk = 0, 0, False
        for pid in filter(str.isdigit, os.listdir("/proc") if os.path.isdir("/proc") else ()):
            with suppress(OSError, IndexError, ValueError):
                fields = _read(f"/proc/{pid}/stat").rpartition(")")[2].split()
                if fields[3] == self._session:
                    ticks += int(fields[11]) + int(fields[12])
                    on_disk |= fields[0] == "D"
                    moved += sum(map(int, _read(f"/proc/{pid}/io").split()[1:4:2]))
        return moved, ticks / os.sysconf("SC_CLK_TCK"), on_disk


def _read(path: str) -> str:
    with open(path, errors="replace") as file:
        return file.read()
