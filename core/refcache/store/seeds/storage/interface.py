"""What every kind of storage can do, and how long we wait for it."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from refcache.base.errors import InputError, RefcacheError
from refcache.base.events import POLL_SECONDS, Progress, Work
from refcache.base.parallel import Background
from refcache.base.system.files import MAX_TEXT_FILE_BYTES
from refcache.base.units import format_age, format_size
from refcache.base.web import Destination

T = TypeVar("T")
CHUNK_BYTES = 1 << 18
_SLOWEST_RATE = 10**6
# An upload that is cancelled needs a moment to take back what it has sent.
_CLEAN_UP_SECONDS = 2
_INTERVAL = 0.1


class MissingFileError(RefcacheError):
    """The storage answered, and has no such file."""


class UnavailableError(RefcacheError):
    """The storage as a whole is down, refuses us, or is too slow."""


class Timeouts(NamedTuple):
    stall_timeout: float  # 0 for none
    job_is_waiting: bool = False  # the job can clone instead, so give up on slow storage

    @property
    def socket_timeout(self) -> float:
        """While a job waits, `_Paced` enforces the timeout.

        This longer one only ends the thread that was left behind.
        """
        return self.stall_timeout * (2 if self.job_is_waiting else 1)


class File(NamedTuple):
    size_bytes: int
    modified: float  # by the storage's own clock
    version: str  # differs once the file has been written again


class Storage(ABC):
    def __init__(self, address: str, timeouts: Timeouts) -> None:
        self.address = address  # without a login
        self.timeouts = timeouts

    def where(self, name: str) -> str:
        return f"{self.address.rstrip('/')}/{name}"

    def read(self, name: str, destination: Destination, work: Work) -> None:
        own = work.branch()
        paced = _Paced(destination, own, self.address, self.timeouts)
        _wait_for(lambda: self._read(name, paced, own), own, paced.check, clean_up=0)

    def read_small(self, name: str, work: Work) -> bytes:
        self.read(name, buffer := _Buffer(self.where(name)), work)
        return bytes(buffer.data)

    @abstractmethod
    def _read(self, name: str, destination: Destination, work: Work) -> None: ...


class WritableStorage(Storage):
    """Storage that can also be listed and changed. A file appears whole or not at all."""

    # Whether a small change is worth sending by itself, as a second bundle.
    takes_differences = False

    def files(self, work: Work) -> dict[str, File]:
        return _wait_for(self._files, work.branch(), clean_up=0)

    def write(self, name: str, chunks: Iterable[bytes], size_bytes: int, work: Work) -> None:
        own = work.branch()

        def until_cancelled() -> Iterator[bytes]:
            for chunk in chunks:
                own.check()
                yield chunk
            own.check()

        _wait_for(lambda: self._write(name, until_cancelled(), size_bytes), own)

    def write_small(self, name: str, data: bytes, work: Work) -> None:
        self.write(name, [data], len(data), work)

    def delete(self, names: Sequence[str], work: Work) -> None:
        if names:
            _wait_for(lambda: self._delete(names), work.branch())

    def path_of(self, name: str) -> Path | None:
        return None

    @abstractmethod
    def _files(self) -> dict[str, File]: ...

    @abstractmethod
    def _write(self, name: str, chunks: Iterator[bytes], size_bytes: int) -> None: ...

    @abstractmethod
    def _delete(self, names: Sequence[str]) -> None: ...


def _wait_for(
    call: Callable[[], T],
    work: Work,
    check: Callable[[], None] = lambda: None,
    clean_up: float = _CLEAN_UP_SECONDS,
) -> T:
    """Run `call` in a thread, and abandon the thread after a cancel or a failed `check`.

    A call can't be interrupted while it waits for a hung mount, a DNS server or obstore.
    """
    results: list[T] = []
    work.check()
    thread = Background(lambda: results.append(call()))
    try:
        while thread.is_alive():
            work.check()
            check()
            thread.join(POLL_SECONDS)
    except BaseException:
        work.cancel.cancel()
        thread.join(clean_up)
        raise
    if thread.error:
        work.check()
        raise thread.error
    return results[0]


class _Paced:
    """Passes a download on, and gives up if it stalls or is too slow while a job is waiting."""

    def __init__(self, destination: Destination, work: Work, address: str, timeouts: Timeouts) -> None:
        self._sink, self._work, self._address = destination, work, address
        self._patience = timeouts.stall_timeout if timeouts.job_is_waiting else 0
        self._began = self._moved = time.monotonic()
        self._received = 0

    def restart(self) -> None:
        self._work.check()
        self._began, self._received = time.monotonic(), 0
        self._sink.restart()

    def write(self, chunk: bytes) -> None:
        self._work.check()
        self._sink.write(chunk)
        self._received += len(chunk)
        self._moved = time.monotonic()

    def check(self) -> None:
        now = time.monotonic()
        if not self._patience:
            return
        if now - self._moved > self._patience:
            problem = f"sent nothing for {format_age(self._patience)}"
        elif now - self._began > self._patience + self._received / _SLOWEST_RATE:
            problem = f"is slower than {format_size(_SLOWEST_RATE)}/s"
        else:
            return
        raise UnavailableError(f"{self._address} {problem}.")


class _Buffer:
    def __init__(self, where: str) -> None:
        self._where = where
        self.data = bytearray()

    def restart(self) -> None:
        self.data.clear()

    def write(self, chunk: bytes) -> None:
        self.data += chunk
        if len(self.data) > MAX_TEXT_FILE_BYTES:
            raise InputError(f"{self._where} is larger than the limit of 10 MB.")


class Meter:
    """Reports the progress of the files that make up one transfer."""

    def __init__(self, url: str, phase: str, total_bytes: int, work: Work) -> None:
        self._url, self._phase, self._total, self._work = url, phase, max(total_bytes, 1), work
        self._began = self._reported = time.monotonic()
        self._done = 0

    def add(self, amount: int) -> None:
        self._done += amount
        if (now := time.monotonic()) - self._reported >= _INTERVAL or self._done == self._total:
            self._reported = now
            rate = int(self._done / max(now - self._began, 0.001))
            percent = min(self._done * 100 // self._total, 100)
            self._work.emit(Progress(self._url, self._phase, percent, self._done, rate))
