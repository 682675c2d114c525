"""The server's response to a fetch, read as it comes."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator

from refcache.intercept.packets import FLUSH, LONGEST_MESSAGE, RESPONSE_END, GarbledError, Peer

_DATA, _PROGRESS, _ERROR = b"\1", b"\2", b"\3"
_LONGEST_REMARKS = 4000


class Response:
    def __init__(
        self, helper: Peer, id_length: int, *, is_banded: bool = False, echo_to: Peer | None = None
    ) -> None:
        """`is_banded` is for `sideband-all`, where even the packets before the pack start with a band."""
        self._helper, self._is_banded, self._echo_to = helper, is_banded, echo_to
        self._read_line = re.compile(
            rb"(shallow |unshallow |)([0-9a-f]{%d})(?: (\S+))?\n?" % id_length
        ).fullmatch
        self.shallow: list[str] = []
        self.unshallow: list[str] = []
        self.wanted_refs: dict[str, str] = {}
        self.refusal = b""  # the server's ERR packet, if it sent one
        self.remarks = b""  # the start of its messages for the user
        self.has_ended = False
        self.was_cut = False  # the connection failed
        self.is_whole = False  # whether a complete pack came

    def _next(self) -> bytes:
        """A packet's payload. The special packets have none."""
        if self._helper.peek(4) == RESPONSE_END:
            self.has_ended = self.was_cut = True
            return b""
        whole = self._helper.packet()
        if self._echo_to:
            self._echo_to.send(whole)
        self.has_ended = whole == FLUSH
        if whole[4:8] == b"ERR ":
            self.refusal, self.has_ended = whole, True
        return whole[4:]

    def read_sections(self) -> bool:
        """Read the sections that come before the pack. Returns whether a pack follows."""
        length = 0
        while not self.has_ended:
            line = self._next()
            if (length := length + len(line) + 4) > LONGEST_MESSAGE:
                raise GarbledError
            if self._is_banded:
                line = line[1:] if line.startswith(_DATA) else b""
            if line.rstrip(b"\n") == b"packfile":
                return True
            if match := self._read_line(line):
                kind, object_id, name = (os.fsdecode(part) for part in match.groups(b""))
                if kind:
                    (self.shallow if kind == "shallow " else self.unshallow).append(object_id)
                elif name:
                    self.wanted_refs[name] = object_id
        return False

    def pack(self) -> Iterator[bytes]:
        while not self.has_ended:
            self.is_whole = self._helper.peek(4) == FLUSH
            payload = self._next()
            if payload.startswith(_DATA):
                yield payload[1:]
            elif payload.startswith(_PROGRESS):
                self.remarks += payload[1 : _LONGEST_REMARKS - len(self.remarks) + 1]
            elif payload.startswith(_ERROR):
                self.has_ended = True
