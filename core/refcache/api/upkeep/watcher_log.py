"""The watcher's log."""

from __future__ import annotations

import os
import sys
import time
from contextlib import suppress

from refcache.base.text import printable
from refcache.base.units import HOUR, format_time
from refcache.store import watchers
from refcache.store.directory import Store

_LOG_BYTES = 250_000


class WatcherLog:
    """Lines go to stderr and to a file in the cache. A full disk, or a closed terminal, loses only lines."""

    def __init__(self, store: Store) -> None:
        self._store, self._file = store, watchers.log_file(store)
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
            self._append(line.encode(errors="replace"))

    def forget(self) -> None:
        self._said.clear()

    def _append(self, line: bytes) -> None:
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK
        with open(os.open(self._file, flags, 0o666), "wb", buffering=0) as file:
            status = os.fstat(file.fileno())
            if status.st_nlink == 1:
                file.write(line)
        self._store.share(self._file)
        if status.st_size > _LOG_BYTES:
            self._file.replace(self._file.with_suffix(".log.1"))
