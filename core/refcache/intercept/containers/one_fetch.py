"""The host's side of one fetch from a container. relay-in-container.sh is the other side.

The container first sends a greeting, which is one line that names the repository. Git's own words follow it.
The host sends lines of news: that it is alive, that it offers a pack, or that it answers in an outage.
"""

from __future__ import annotations

import os
import re
import select
import shutil
import signal
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from refcache.base.errors import surviving_faults
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.intercept.containers.slots import Slot, Slots
from refcache.intercept.conversation import may_cover_outages, relay_between
from refcache.intercept.packets import Pipes

if TYPE_CHECKING:
    from refcache.intercept.stale import StandIn

GREETING = b"refcache 1 "
LONGEST_URL = 2000
_ADDRESS_START = rb"https?://|ssh://|[\w.@+-]+:(?![:/])"  # the last is scp's form, as in git@host:path
_LINE = re.compile(rb"%s((?:%s)[!-~]{1,%d})\n" % (GREETING, _ADDRESS_START, LONGEST_URL))
_LONGEST_LINE = len(GREETING) + LONGEST_URL + 1
_GREETING_SECONDS = 5
# A server may think for minutes, and git is silent while it indexes a pack.
_PATIENCE_SECONDS = 3600
_ALIVE_SECONDS = 0.5
_PLACED = b"placed\n"
_LEAST_SECONDS, _LEAST_RATE = 30, 5_000_000
# For a moment the pack is on the job's disk twice. That must be far from filling it.
_ROOM_FACTOR = 10
_LONGEST_TRACE = 1_000_000
_QUIET_SECONDS = 0.3  # the container's shell may be a little behind its helper


def relay_fetch(cache_dir: str, slots: Slots, slot: Slot) -> None:
    def say_alive(*_: object) -> None:
        with suppress(OSError):
            os.write(slot.news, b"alive\n")

    if not (url := read_greeting(slot.from_git, _GREETING_SECONDS)):
        os.write(slot.news, b"refused\n")
        return
    os.environ.setdefault("REFCACHE_JOB", slots.job_that_claimed(slot))
    with ExitStack() as cleanup:
        slot.widen()
        stand_in = _find_stand_in(cache_dir, url, slots, slot, cleanup)
        os.write(slot.news, b"alive trace\n" if stand_in else b"alive\n")
        # We use a signal instead of a thread, so that `alive` stops if the relay is stuck in the kernel.
        signal.signal(signal.SIGALRM, say_alive)
        signal.setitimer(signal.ITIMER_REAL, _ALIVE_SECONDS, _ALIVE_SECONDS)
        git, helper = Pipes(slot.from_git, slot.to_git), Pipes(slot.from_helper, slot.to_helper)
        relay_between(
            cache_dir,
            url,
            git,
            helper,
            patience=_PATIENCE_SECONDS,
            deliver=partial(deliver, slots, slot),
            stand_in=stand_in,
        )


def parse_greeting(line: bytes) -> str | None:
    """Returns the repository's address. It only names the repository: the relay never connects to it."""
    found = _LINE.fullmatch(line) if len(line) <= _LONGEST_LINE else None
    return found[1].decode() if found else None


def read_greeting(descriptor: int, seconds: float) -> str | None:
    """Read the greeting and return its address. Returns None if it is late, too long or garbled."""
    deadline, line, poll = time.monotonic() + seconds, b"", select.poll()
    poll.register(descriptor, select.POLLIN)
    while b"\n" not in line and len(line) <= _LONGEST_LINE:
        left = deadline - time.monotonic()
        try:
            if left <= 0 or not poll.poll(left * 1000) or not (chunk := os.read(descriptor, _LONGEST_LINE)):
                return None
        except BlockingIOError:  # the container can read its own pipe
            continue
        line += chunk
    return parse_greeting(line)


def deliver(slots: Slots, slot: Slot, pack: Path, wanted: str) -> bool:
    """Offer a pack with its index, and say whether the container has copied both into its repository.

    Indexing is most of a clone's time, and the host has done it. A container that lies fails only its
    own git.
    """
    with suppress(OSError), ExitStack() as stack:
        size = pack.stat().st_size
        if slots.free_bytes() < _ROOM_FACTOR * size:
            return False
        for source in (pack, pack.with_suffix(".idx")):
            stack.callback(slots.unlink, name := f"{slot.number}{source.suffix}")
            # Copy the file. Root in the container could write to the cache through a hard link.
            with open(source, "rb") as data, open(slots.make_file(name), "wb") as copy:
                shutil.copyfileobj(data, copy, 1 << 20)
        stack.callback(slots.unlink, name := f"{slot.number}.reply")
        stack.callback(os.close, reply := slots.make_pipe(name, reads=True))
        os.write(slot.news, f"offer {pack.stem} {wanted}\n".encode())
        poll = select.poll()
        poll.register(reply, select.POLLIN)
        poll.register(slot.news, 0)  # ready only once the container has gone
        poll.poll((_LEAST_SECONDS + size / _LEAST_RATE) * 1000)
        return os.read(reply, len(_PLACED)) == _PLACED
    return False


def covers_outages(cache_dir: str) -> bool:
    """Whether `stale-if-error` is on. It is read each time, since an admin may set it while jobs run."""
    if not may_cover_outages(cache_dir):
        return False
    with surviving_faults("the relay", cache_dir):
        from refcache.intercept.scope import open_store

        return bool(open_store(cache_dir).settings.stale_if_error)
    return False


def _find_stand_in(cache_dir: str, url: str, slots: Slots, slot: Slot, cleanup: ExitStack) -> StandIn | None:
    if url.startswith(("http://", "https://")) and covers_outages(cache_dir):
        from refcache.intercept.stale import find_stand_in

        return find_stand_in(cache_dir, url, lambda: ContainerHelper(slots, slot, cleanup))
    return None


class ContainerHelper:
    """The container's HTTP helper, as `StandIn` sees it. The host can't watch that helper itself.

    The container reports how the server answered, from git's trace with all secrets left out. A false report
    gains it nothing, since it can read the whole cache anyway. But no report proves that a repository is
    public: only the host's own fetches do.
    """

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
