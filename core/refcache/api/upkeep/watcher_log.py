"""The watcher's log."""

from __future__ import annotations

import sys
import time
from contextlib import suppress

from refcache.base.system.files import append_to_log
from refcache.base.text import printable
from refcache.base.units import HOUR, format_time
from refcache.store import watchers
from refcache.store.directory import Store

_LOG_BYTES = 250_000


class WatcherLog:
    """Lines go to stderr and to a file in the cache. A full disk, or a closed terminal, loses only lines."""

    def __init__(self, store: Store) -> None:
        self._file = watchers.log_file(store)
        self._said: dict[str, float] = {}

    def say(self, text: str) -> None:
        """A trouble that lasts is named once a day, even if the figures in its message change."""
        text, now = printable(" ".join(text.split()))[:2000], time.monotonic()
        gist = text if text.startswith("Removed") else "".join(c for c in text[:80] if not c.isdigit())
        self._said = {said: moment for said, moment in self._said.items() if now - moment < 24 * HOUR}
        if gist in self._said:
            return
        if not text.startswith("Removed"):
            self._said[gist] = now
        line = f"{format_time(time.time())} {text}\n"
        with suppress(OSError, ValueError):
            print(line, end="", file=sys.stderr, flush=True)
        with suppress(OSError):
            append_to_log(self._file, line.encode(errors="replace"), _LOG_BYTES)

    def forget(self) -> None:
        self._said.clear()
