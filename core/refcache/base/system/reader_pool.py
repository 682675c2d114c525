"""Reading folders in several processes. Threads would not help, since half of a walk is Python's own work."""

from __future__ import annotations

import marshal
import math
import os
import select
import signal
from collections.abc import Iterator
from contextlib import suppress

from refcache.base.errors import CacheError
from refcache.base.events import POLL_SECONDS, Work
from refcache.base.parallel import usable_cores
from refcache.base.system.folder_reading import Batch, Scope, read_folders
from refcache.base.system.forking import fork

_MOST_READERS = 8
# After this many files, a reader hands back the folders that it has not reached. That lets several readers
# share one large tree.
_FILES_AT_A_TIME = 40_000
_FOLDERS_AT_A_TIME = 2_000


def _send(pipe: int, value: list[str] | tuple[object, ...]) -> None:
    data = marshal.dumps(value)  # type: ignore[arg-type]
    left = memoryview(len(data).to_bytes(8, "big") + data)
    while left:
        left = left[os.write(pipe, left) :]


def _receive(pipe: int) -> bytes:
    def exactly(size: int) -> bytes:
        data = bytearray()
        while len(data) < size:
            if not (chunk := os.read(pipe, size - len(data))):
                raise CacheError("A process that measured folders was killed.")
            data += chunk
        return bytes(data)

    return exactly(int.from_bytes(exactly(8), "big"))


class _Reader:
    def __init__(self, scope: Scope) -> None:
        its_orders, self.orders = os.pipe()
        self.answers, its_answers = os.pipe()

        def serve() -> None:
            while True:
                folders = marshal.loads(_receive(its_orders))
                _send(its_answers, tuple(read_folders(folders, scope, _FILES_AT_A_TIME)))

        try:
            self._pid = fork(serve, keep=(its_orders, its_answers))
        except OSError:
            os.close(self.orders)
            os.close(self.answers)
            raise
        finally:
            os.close(its_orders)
            os.close(its_answers)

    def stop(self) -> None:
        os.close(self.orders)
        os.close(self.answers)
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)


def read_in_parallel(waiting: list[str], scope: Scope, work: Work) -> Iterator[Batch]:
    """Read the folders in `waiting` and all below them.

    If no process can be started, they stay in the list.
    """
    cores = usable_cores()
    readers: dict[int, _Reader] = {}
    ready = select.poll()
    try:
        with suppress(OSError):
            while len(readers) < min(cores, _MOST_READERS):
                reader = _Reader(scope)
                readers[reader.answers] = reader
                ready.register(reader.answers, select.POLLIN)
        idle = list(readers.values())
        while readers and (waiting or len(idle) < len(readers)):
            work.check()
            while idle and waiting:
                share = min(math.ceil(len(waiting) / len(readers)), _FOLDERS_AT_A_TIME)
                _send(idle.pop().orders, waiting[-share:])
                del waiting[-share:]
            for pipe, _ in ready.poll(POLL_SECONDS * 1000):
                batch = Batch(*marshal.loads(_receive(pipe)))
                waiting += batch.unread
                idle.append(readers[pipe])
                yield batch
    finally:
        for reader in readers.values():
            reader.stop()
