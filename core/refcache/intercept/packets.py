"""Git's pkt-lines, on pipes. Every git command on the machine may load this, so it imports almost nothing."""

from __future__ import annotations

import os

FLUSH, DELIMITER, RESPONSE_END = b"0000", b"0001", b"0002"
CHUNK = 1 << 16
LARGEST_PAYLOAD = 65516


def packet(payload: bytes) -> bytes:
    return b"%04x%s" % (len(payload) + 4, payload)


def payloads(data: bytes) -> list[bytes]:
    """Without their line ends. The special packets have none, and stand for themselves."""
    found, at = [], 0
    while at < len(data):
        length = int(data[at : at + 4], 16)
        found.append(data[at + 4 : at + length].removesuffix(b"\n") if length >= 4 else data[at : at + 4])
        at += max(length, 4)
    return found


def send(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[os.write(descriptor, rest) :]


class Source:
    """One end of a pipe. Its methods raise EOFError once it has closed."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.unread = bytearray()

    def read_more(self) -> None:
        if not (chunk := os.read(self.descriptor, CHUNK)):
            raise EOFError
        self.unread += chunk

    def _take(self, length: int) -> bytes:
        while len(self.unread) < length:
            self.read_more()
        taken = bytes(self.unread[:length])
        del self.unread[:length]
        return taken

    def some(self) -> bytes:
        return self._take(len(self.unread)) or self._take(1) + self._take(len(self.unread))

    def line(self) -> bytes:
        while b"\n" not in self.unread:
            self.read_more()
        return self._take(self.unread.index(b"\n") + 1)

    def packet(self) -> bytes:
        length = self._take(4)
        return length + self._take(max(int(length, 16) - 4, 0))

    def message(self) -> bytes:
        """All packets up to a flush, and that too."""
        packets = [self.packet()]
        while packets[-1] != FLUSH:
            packets.append(self.packet())
        return b"".join(packets)
