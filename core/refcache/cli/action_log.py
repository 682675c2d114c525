"""Events as a workflow's log."""

from __future__ import annotations

import threading

from refcache.base.events import Event, Level, Progress
from refcache.base.text import printable
from refcache.cli.progress import Pace, describe_progress


class ActionLog:
    def __init__(self) -> None:
        self.show_progress = True
        self._lock = threading.Lock()
        self._in_group = False
        self._pace = Pace()

    def __call__(self, event: Event) -> None:
        with self._lock:
            if isinstance(event, Progress):
                if self.show_progress and self._pace.due():
                    self.line(f"{event.url}  {describe_progress(event)}")
            elif event.level is Level.STEP:
                self.end_group()
                self._command("group", event.text)
                self._in_group = True
            elif event.level is Level.WARNING:
                self._command("warning", event.text)
            else:
                self.line(event.text)

    def mask(self, *secrets: str) -> None:
        for secret in filter(None, map(str.strip, secrets)):
            self._command("add-mask", secret)

    def annotate(self, level: str, text: str) -> None:
        self.end_group()
        self._command(level, text)

    def end_group(self) -> None:
        if self._in_group:
            self._command("endgroup", "")
            self._in_group = False

    def line(self, text: str) -> None:
        # The runner obeys `::` at the start of a line, and its older `##[` anywhere in one.
        inert = printable(text).replace("##[", "## [")
        print(f"> {inert}" if inert.lstrip().startswith("::") else inert, flush=True)

    def _command(self, name: str, data: str) -> None:
        escaped = data.replace("%", "%25").replace("\r", "%0D").replace("\n", "%0A")
        print(f"::{name}::{escaped}", flush=True)
