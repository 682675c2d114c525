"""Events on stderr: a bar for each repository on a terminal, and plain lines elsewhere."""

from __future__ import annotations

import os
import sys
import time
from _thread import allocate_lock

from refcache.base.events import Delay, Event, Level, Progress
from refcache.base.text import printable
from refcache.base.units import format_size
from refcache.cli.flags import Namespace

_BAR_WIDTH = 20
_MOST_BARS = 8
_REDRAW_SECONDS = 0.08
_LOG_SECONDS = 5


def describe_progress(progress: Progress, bar: bool = False) -> str:
    parts = [progress.phase]
    if progress.percent is not None:
        filled = progress.percent * _BAR_WIDTH // 100
        parts.append(
            ("█" * filled + "░" * (_BAR_WIDTH - filled) + " " if bar else "") + f"{progress.percent}%"
        )
    if progress.bytes is not None:
        parts.append(format_size(progress.bytes))
    if progress.rate is not None:
        parts.append(f"{format_size(progress.rate)}/s")
    return "  ".join(parts)


class Pace:
    """Limits a log to one line of progress every few seconds, so that quick work prints none."""

    def __init__(self) -> None:
        self._last = time.monotonic()

    def due(self) -> bool:
        if time.monotonic() - self._last < _LOG_SECONDS:
            return False
        self._last = time.monotonic()
        return True


class Reporter:
    """Shows events on stderr.

    Use it as a context manager, so that its bars are gone before a result is printed.
    """

    def __init__(self, args: Namespace, *, results: bool = True) -> None:
        self._quiet = not getattr(args, "show_progress", True)
        self._results = results
        self._live = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._lock = allocate_lock()
        self._bars: dict[str, Progress] = {}
        self._drawn_lines = 0
        self._drawn_at = 0.0
        self._pace = Pace()

    def __enter__(self) -> Reporter:
        return self

    def __exit__(self, *_: object) -> None:
        self._bars.clear()
        self._draw()

    def __call__(self, event: Event) -> None:
        with self._lock:
            if isinstance(event, Progress):
                self._progress(event)
            elif event.level is Level.WARNING:
                self._draw(f"warning: {event.text}")
            elif event.level is Level.RESULT:
                self._bars.pop(event.url, None)
                self._draw(event.text if self._results and not self._quiet else "")
            elif isinstance(event, Delay) and not self._quiet:
                self._draw(event.text)

    def _progress(self, progress: Progress) -> None:
        if self._quiet:
            return
        if self._live:
            self._bars[progress.url] = progress
            if time.monotonic() - self._drawn_at > _REDRAW_SECONDS:
                self._draw()
        elif self._pace.due():
            self._draw(printable(f"{progress.url}  {describe_progress(progress)}".strip()))

    def _draw(self, line: str = "") -> None:
        """Erase the bars, print `line` permanently, and draw the bars again below it."""
        text = f"\x1b[{self._drawn_lines}F\x1b[J" if self._drawn_lines else ""
        if line:
            text += f"{line}\n"
        bars = list(self._bars.values())[-_MOST_BARS:]
        width = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) if bars else 0
        for progress in bars:
            name = progress.url.removesuffix(".git").rpartition("/")[2]
            # Wrapping is switched off, since a wrapped line would upset the count of lines to erase.
            row = printable(f"{name[:20]}  {describe_progress(progress, bar=True)}".strip())[: width - 1]
            text += f"\x1b[?7l{row}\x1b[?7h\n"
        self._drawn_lines, self._drawn_at = len(bars), time.monotonic()
        sys.stderr.write(text)
        sys.stderr.flush()
