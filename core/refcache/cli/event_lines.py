"""Events on stderr as lines of JSON, for a program that follows the work."""

from __future__ import annotations

import json
import os
import threading
import time

from refcache.base.events import CancelToken, Event, Level, Progress

_PROGRESS_SECONDS = 0.2
_HEARTBEAT_SECONDS = 1


class EventLines:
    """A listener and a context manager. When nobody reads any more, the work is cancelled.

    sshd sends no signal to a command without a terminal, so a failed write is the only news of that.
    """

    def __init__(self, cancel: CancelToken) -> None:
        self._cancel = cancel
        self._lock = threading.Lock()
        self._ended = threading.Event()
        self._told_at: dict[str, float] = {}

    def __enter__(self) -> EventLines:
        threading.Thread(target=self._beat, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()

    def __call__(self, event: Event) -> None:
        if not isinstance(event, Progress):
            if event.level in (Level.RESULT, Level.WARNING):
                self._write(event._asdict())
        elif time.monotonic() - self._told_at.get(event.url, 0) > _PROGRESS_SECONDS:
            self._told_at[event.url] = time.monotonic()
            self._write(event._asdict())

    def _beat(self) -> None:
        while not self._ended.wait(_HEARTBEAT_SECONDS):
            self._write({})

    def _write(self, record: dict[str, object]) -> None:
        try:
            with self._lock:
                os.write(2, f"{json.dumps(record)}\n".encode())
        except OSError:
            self._cancel.cancel()
