"""How a long operation reports to its caller, and how the caller cancels it."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable

from refcache.base.errors import CancelledError
from refcache.base.lean_typing import NamedTuple
from refcache.base.old_python import StrEnum
from refcache.base.text import printable

POLL_SECONDS = 0.05


class CacheUse(StrEnum):
    HIT = "hit"
    UPDATED = "updated"
    MISS = "miss"
    BYPASSED = "bypassed"


class Level(StrEnum):
    STEP = "step"  # a new stage of the work begins
    OUTPUT = "output"  # a line from git or the remote
    RESULT = "result"
    WARNING = "warning"


# Code that a job loads uses named tuples: importing dataclasses would add a fifth to a snapshot hit.
class Message(NamedTuple):
    url: str
    level: Level
    text: str


class Delay(Message):
    """A message that says why the work is delayed. Even commands with little other output show it."""

    __slots__ = ()


class Progress(NamedTuple):
    url: str
    phase: str
    percent: int | None = None
    bytes: int | None = None
    rate: int | None = None  # bytes per second


if sys.version_info >= (3, 10):
    Event = Message | Progress  # works with isinstance
else:
    from typing import Union

    Event = Union[Message, Progress]
Listener = Callable[[Event], None]


class CancelToken:
    """Call `cancel` from any thread; the work then raises CancelledError."""

    def __init__(self, parent: CancelToken | None = None) -> None:
        self._parent = parent
        self._cancelled = False

    def cancel(self) -> None:
        self._cancelled = True

    @property
    def cancelled(self) -> bool:
        return self._cancelled or (self._parent is not None and self._parent.cancelled)


class Span(NamedTuple):
    began: float  # on the monotonic clock
    seconds: float
    holder: str = ""


class Tally:
    """What an operation cost, for the history. Threads only append, so they need no lock."""

    def __init__(self) -> None:
        self.waits: list[Span] = []
        self.remote: list[Span] = []
        self.downloads: list[int] = []  # bytes that came into the cache

    @property
    def waited_for(self) -> str:
        return max(self.waits, key=lambda wait: wait.seconds).holder if self.waits else ""


def seconds_covered(spans: list[Span]) -> float:
    """The total time of these spans. Time in which several overlap, as submodules' do, counts once."""
    total, covered_until = 0.0, float("-inf")
    for span in sorted(spans):
        total += max(span.began + span.seconds - max(span.began, covered_until), 0)
        covered_until = max(covered_until, span.began + span.seconds)
    return total


class Work:
    """A caller's listener and cancel token, handed down through one operation."""

    def __init__(
        self, listener: Listener | None = None, cancel: CancelToken | None = None, tally: Tally | None = None
    ) -> None:
        self._listener = listener
        self.cancel = CancelToken(cancel)
        self.tally = tally or Tally()

    def branch(self, also: Listener | None = None) -> Work:
        """A part of this work that can be cancelled separately.

        `also` is an extra listener for its events.
        """

        def tell_both(event: Event) -> None:
            self.emit(event)
            if also:
                also(event)

        return Work(tell_both, self.cancel, self.tally)

    def note_wait(self, seconds: float, holder: str) -> None:
        """Record a wait for another process. Call this when the wait ends, even if it failed."""
        self.tally.waits.append(Span(time.monotonic() - seconds, seconds, holder))

    def note_remote(self, seconds: float) -> None:
        """Record time spent on a remote. Call this when the request ends, even if it failed."""
        self.tally.remote.append(Span(time.monotonic() - seconds, seconds))

    def emit(self, event: Event) -> None:
        if self._listener:
            self._listener(event)

    def say(self, level: Level, text: str, url: str = "") -> None:
        self.emit(Message(url, level, printable(text, keep="\n")))

    def explain_delay(self, text: str, url: str = "") -> None:
        self.emit(Delay(url, Level.OUTPUT, printable(text, keep="\n")))

    def warn(self, text: str, url: str = "") -> None:
        self.say(Level.WARNING, text, url)

    def check(self) -> None:
        """Raise CancelledError if the caller has cancelled."""
        if self.cancel.cancelled:
            raise CancelledError

    def sleep(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            self.check()
            time.sleep(min(left, POLL_SECONDS))
