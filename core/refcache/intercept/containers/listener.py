"""The host's process for one job: it gives each fetch from a container a relay in a process of its own."""

from __future__ import annotations

import os
import select
import signal
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from importlib import import_module
from pathlib import Path

from refcache.base.errors import surviving_faults
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.git.environment import EXEC_FOLDER, SHIM_FOLDER
from refcache.intercept import exec_path
from refcache.intercept.containers.delivery import deliver
from refcache.intercept.containers.greeting import read_greeting
from refcache.intercept.containers.lifetime import READY, address_for
from refcache.intercept.containers.outages import ContainerHelper
from refcache.intercept.containers.scripts import write_scripts
from refcache.intercept.containers.slots import Slot, Slots
from refcache.intercept.conversation import may_cover_outages, relay_between
from refcache.intercept.packets import Pipes

if TYPE_CHECKING:
    from refcache.intercept.stale import StandIn

MOST_FETCHES = 32  # at once; more go to the server
_FREE_SLOTS = 16
_GREETING_SECONDS = 5
# A server may think for minutes, and git is silent while it indexes a pack.
_PATIENCE_SECONDS = 3600
_LIFE_SECONDS = 24 * 3600  # for a job whose end we never hear of
_ALIVE_SECONDS = 0.5


class Listener:
    def __init__(self, cache_dir: str, slots: Slots, door: socket.socket) -> None:
        self._cache_dir, self._slots, self._door = cache_dir, slots, door
        self._children: set[int] = set()

    def fork(self, work: Callable[[], None]) -> int:
        if pid := os.fork():
            self._children.add(pid)
            return pid
        try:
            self._door.close()
            for slot in self._slots.free.values():
                slot.close()
            work()
        finally:
            os._exit(0)

    def refill(self) -> None:
        for pid in list(self._children):
            if os.waitpid(pid, os.WNOHANG)[0]:
                self._children.remove(pid)
        with suppress(OSError):  # the disk is full, or the container has meddled
            while len(self._slots.free) < min(_FREE_SLOTS, MOST_FETCHES - len(self._children)):
                self._slots.add()
        self._slots.show_whether_outages_are_covered(_covers_outages(self._cache_dir))

    def serve(self) -> socket.socket | None:
        """Until the job ends. Returns the connection of whoever said so."""
        deadline = time.monotonic() + _LIFE_SECONDS
        while time.monotonic() < deadline and not self._slots.is_deleted:
            poll = select.poll()
            for descriptor in (self._door.fileno(), *self._slots.free):
                poll.register(descriptor, select.POLLIN)
            for descriptor, _ in poll.poll(1000):
                if descriptor in self._slots.free:
                    slot = self._slots.take(descriptor)
                    with suppress(OSError):
                        self.fork(partial(_relay, self._cache_dir, self._slots, slot))
                    slot.close()
                elif _user_of(caller := self._door.accept()[0]) in (0, os.geteuid()):
                    return caller
                else:
                    caller.close()
            self.refill()
        return None

    def end(self, watcher: int | None) -> None:
        """A relay may still be keeping its pack. Any that is still talking ends with its container."""
        self._door.close()
        self._slots.withdraw()
        if watcher in self._children:
            os.kill(watcher, signal.SIGKILL)
        for pid in self._children:
            os.waitpid(pid, 0)


def _covers_outages(cache_dir: str) -> bool:
    """The setting is read anew each time, because an admin turns it on while jobs are running."""
    if not may_cover_outages(cache_dir):
        return False
    with surviving_faults("the relay", cache_dir):
        from refcache.intercept.scope import open_store

        return bool(open_store(cache_dir).settings.stale_if_error)
    return False


def _find_stand_in(cache_dir: str, url: str, slots: Slots, slot: Slot, cleanup: ExitStack) -> StandIn | None:
    if url.startswith(("http://", "https://")) and _covers_outages(cache_dir):
        from refcache.intercept.stale import find_stand_in

        return find_stand_in(cache_dir, url, lambda: ContainerHelper(slots, slot, cleanup))
    return None


def _user_of(caller: socket.socket) -> int:
    return int(struct.unpack("3i", caller.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1])


def _relay(cache_dir: str, slots: Slots, slot: Slot) -> None:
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
        # Unlike a thread, this falls silent when the relay is stuck in the kernel.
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


def main() -> None:
    """The arguments are those of `start_listener`. Stdin names the job, and stdout gets READY."""
    cache_dir, folder, agents_module = sys.argv[1], Path(sys.argv[2]), sys.argv[3]
    door = socket.socket(socket.AF_UNIX)
    door.bind(address_for(os.fsdecode(sys.stdin.buffer.read())))
    door.listen()
    write_scripts(folder / SHIM_FOLDER)
    listener = Listener(cache_dir, Slots(folder / SHIM_FOLDER / EXEC_FOLDER), door)
    listener.refill()
    (folder / SHIM_FOLDER / EXEC_FOLDER / exec_path.SWITCH).touch()
    watch = import_module(agents_module).prepare(folder, Path(cache_dir)) if agents_module else None
    os.write(1, READY)
    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    watcher = listener.fork(watch) if watch else None
    # While the container starts, so that no fetch waits for it.
    with suppress(Exception):
        import refcache.intercept.fetch  # noqa: F401
    caller = listener.serve()
    listener.end(watcher)
    if caller:
        caller.close()
