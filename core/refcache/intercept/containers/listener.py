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
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path

from refcache.git.environment import EXEC_FOLDER, SHIM_FOLDER
from refcache.intercept import exec_path, shim
from refcache.intercept.containers.lifetime import READY, address_for
from refcache.intercept.containers.one_fetch import GREETING, LONGEST_URL, covers_outages, relay_fetch
from refcache.intercept.containers.slots import CLAIMS, PIPES, Slots
from refcache.intercept.shells import any_shell, render

MOST_FETCHES = 32  # at once; more go to the server
_FREE_SLOTS = 16
_LIFE_SECONDS = 24 * 3600  # for a job whose end we never hear of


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
        with suppress(OSError):  # the disk is full, or the container has changed the folder
            while len(self._slots.free) < min(_FREE_SLOTS, MOST_FETCHES - len(self._children)):
                self._slots.add()
        self._slots.show_whether_outages_are_covered(covers_outages(self._cache_dir))

    def serve(self) -> socket.socket | None:
        """Serve fetches until the job ends. Returns the connection of the process that has ended it."""
        deadline = time.monotonic() + _LIFE_SECONDS
        while time.monotonic() < deadline and not self._slots.is_deleted:
            poll = select.poll()
            for descriptor in (self._door.fileno(), *self._slots.free):
                poll.register(descriptor, select.POLLIN)
            for descriptor, _ in poll.poll(1000):
                if descriptor in self._slots.free:
                    slot = self._slots.take(descriptor)
                    with suppress(OSError):
                        self.fork(partial(relay_fetch, self._cache_dir, self._slots, slot))
                    slot.close()
                elif _user_of(caller := self._door.accept()[0]) in (0, os.geteuid()):
                    return caller
                else:
                    caller.close()
            self.refill()
        return None

    def end(self, watcher: int | None) -> None:
        """Stop serving, and wait for the relays that are still storing a pack.

        A relay in the middle of a fetch ends when its container does.
        """
        self._door.close()
        self._slots.withdraw()
        if watcher in self._children:
            os.kill(watcher, signal.SIGKILL)
        for pid in self._children:
            os.waitpid(pid, 0)


def _user_of(caller: socket.socket) -> int:
    return int(struct.unpack("3i", caller.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[1])


def write_scripts(folder: Path) -> None:
    """Write the container's side, which works wherever the folder is mounted."""
    relay = render(
        "relay-in-container.sh",
        pipes=PIPES,
        claims=CLAIMS,
        greeting=GREETING.decode(),
        longest_url=LONGEST_URL,
    )
    shim.write_folder(folder, any_shell(), relay, Path("/bin/git"))


def main() -> None:
    """Run the listener with the arguments from `start_listener`. Stdin names the job; stdout gets READY."""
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
    # Import this while the container starts, so that no fetch has to wait for it.
    with suppress(Exception):
        import refcache.intercept.fetch  # noqa: F401
    caller = listener.serve()
    listener.end(watcher)
    if caller:
        caller.close()
