"""Git's pkt-lines, on pipes. Every push and listing loads this, so it imports almost nothing."""

from __future__ import annotations

import os
import select

from refcache.base.lean_typing import NamedTuple

FLUSH, DELIMITER, RESPONSE_END = b"0000", b"0001", b"0002"
LARGEST_PAYLOAD = 65516
LONGEST_MESSAGE = 16_000_000
_CHUNK = 1 << 18
_HEX = frozenset(b"0123456789abcdefABCDEF")


class Pipes(NamedTuple):
    """The descriptors for reading from a process and writing to it."""

    read: int
    write: int


class HungUpError(Exception):
    """A peer has closed its pipe, or has let the time run out."""

    def __init__(self, peer: Peer, *, was_silent: bool = False) -> None:
        self.peer, self.was_silent = peer, was_silent


class GarbledError(Exception):
    """What a peer said is not git's protocol, or is too long. All of it is still unread."""


def packet(payload: bytes) -> bytes:
    return b"%04x%s" % (len(payload) + 4, payload)


def _length(header: bytes | bytearray) -> int:
    if len(header) != 4 or not _HEX.issuperset(header):
        raise GarbledError
    return max(int(header, 16), 4)


def payloads(data: bytes) -> list[bytes]:
    """The packets' contents without their newlines. A special packet, such as FLUSH, is returned whole."""
    found, at = [], 0
    while at < len(data):
        length = _length(data[at : at + 4])
        found.append(data[at + 4 : at + length].removesuffix(b"\n") if length > 4 else data[at : at + 4])
        at += length
    return found


def _is_closed(descriptor: int, within: float) -> bool:
    """Whether the other end of a pipe closes within this many seconds."""
    poll = select.poll()
    poll.register(descriptor, select.POLLHUP)
    return bool(poll.poll(within * 1000))


class Peer:
    """A process that we talk to: git, its helper, or git-lfs."""

    def __init__(
        self, pipes: Pipes, patience: float | None = None, *, on_behalf_of: Peer | None = None
    ) -> None:
        """A wait ends after `patience` seconds, or as soon as the peer `on_behalf_of` has gone."""
        self.pipes = pipes
        self.patience = patience
        self.unread = bytearray()
        self._on_behalf_of = on_behalf_of
        if patience is not None:
            os.set_blocking(pipes.write, False)

    def _wait(self, events: dict[int, int]) -> int:
        poll = select.poll()
        for descriptor, event in events.items():
            poll.register(descriptor, event)
        if other := self._on_behalf_of:
            poll.register(other.pipes.write, select.POLLHUP)  # ready only once that peer has closed it
        ready = dict(poll.poll(None if self.patience is None else self.patience * 1000))
        for descriptor in events:
            if descriptor in ready:
                return descriptor
        raise HungUpError(other if ready and other else self, was_silent=not ready)

    def speaks_before(self, other: Peer) -> bool:
        """Waits until one of the two has something to read."""
        both = {other.pipes.read: select.POLLIN, self.pipes.read: select.POLLIN}
        return self._wait(both) == self.pipes.read

    def stops_listening(self, within: float) -> bool:
        return _is_closed(self.pipes.write, within)

    def ends_within(self, seconds: float) -> bool:
        return _is_closed(self.pipes.read, seconds)

    def read_more(self) -> None:
        self._wait({self.pipes.read: select.POLLIN})
        try:
            chunk = os.read(self.pipes.read, _CHUNK)
        except BlockingIOError:
            return
        if not chunk:
            raise HungUpError(self)
        self.unread += chunk

    def peek(self, length: int) -> bytes:
        while len(self.unread) < length:
            self.read_more()
        return bytes(memoryview(self.unread)[:length])

    def take(self, length: int) -> bytes:
        taken = self.peek(length)
        del self.unread[:length]
        return taken

    def some(self) -> bytes:
        self.peek(1)
        return self.take(len(self.unread))

    def line(self) -> bytes:
        while b"\n" not in self.unread:
            if len(self.unread) > LARGEST_PAYLOAD:
                raise GarbledError
            self.read_more()
        return self.take(self.unread.index(b"\n") + 1)

    def packet(self) -> bytes:
        return self.take(_length(self.peek(4)))

    def message(self) -> bytes:
        """All packets up to and including the next flush."""
        end = 0
        while end <= LONGEST_MESSAGE:
            while len(self.unread) < end + 4:
                self.read_more()
            header = self.unread[end : end + 4]
            end += _length(header)
            if header == FLUSH:
                return self.take(end)
        raise GarbledError

    def send(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[os.write(self.pipes.write, rest) :]
            except BlockingIOError:
                self._wait({self.pipes.write: select.POLLOUT})
            except OSError:
                raise HungUpError(self) from None

    def end_input(self) -> None:
        if self.pipes.write >= 0:
            os.close(self.pipes.write)
            self.pipes = self.pipes._replace(write=-1)

    def close(self) -> None:
        self.end_input()
        if self.pipes.read >= 0:
            os.close(self.pipes.read)
            self.pipes = self.pipes._replace(read=-1)
