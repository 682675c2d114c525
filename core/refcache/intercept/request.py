"""A `fetch` request of protocol version 2."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

from refcache.base.lean_typing import NamedTuple
from refcache.intercept.packets import DELIMITER, FLUSH, packet, payloads

_CAPABILITY = rb"command=fetch|agent=.*|session-id=.*|object-format=sha(1|256)"
# Left out are those that change what the server sends in ways that we can't repeat: server options,
# deepen-relative, sparse filters, and packs by URI.
_ARGUMENT = (
    rb"(want|have|shallow) [0-9a-f]{%d}|(want-ref|deepen-not) [^\0- ]+|deepen(-since)? [1-9][0-9]{0,19}"
    rb"|done|thin-pack|no-progress|include-tag|ofs-delta|sideband-all|filter (?!.*sparse)[\w:=+%%]+"
)
_ALL_HISTORY = 2147483647


class UnusualError(Exception):
    """The request is the server's to answer, as it came. The text says why."""


class FetchRequest(NamedTuple):
    capabilities: tuple[str, ...]
    arguments: tuple[str, ...]

    @classmethod
    def parse(cls, message: bytes) -> FetchRequest:
        lines = payloads(message)[:-1]
        if DELIMITER not in lines:
            raise UnusualError("The request has no arguments.")
        head, body = lines[: lines.index(DELIMITER)], lines[lines.index(DELIMITER) + 1 :]
        id_length = 64 if b"object-format=sha256" in head else 40
        for part, known in ((head, _CAPABILITY), (body, _ARGUMENT % id_length)):
            is_known = re.compile(known).fullmatch
            if (unknown := next((line for line in part if not is_known(line)), None)) is not None:
                raise UnusualError(f"The request has '{re.split(r'[ =]', os.fsdecode(unknown))[0][:40]}'.")
        request = cls(tuple(map(os.fsdecode, head)), tuple(map(os.fsdecode, body)))
        if not (request.values("want") or request.values("want-ref")):
            raise UnusualError("The request wants nothing.")
        return request

    def values(self, name: str) -> list[str]:
        start = f"{name} "
        return list(dict.fromkeys(line[len(start) :] for line in self.arguments if line.startswith(start)))

    def wanted(self, refs: dict[str, str]) -> list[str]:
        """All that the answer holds is reachable from these. `refs` has those that it wants by name."""
        if not all(name in refs for name in self.values("want-ref")):
            raise UnusualError("The request wants a ref that the server has not shown.")
        by_name = [refs[name] for name in self.values("want-ref")]
        behind = self.values("shallow") if self.unshallows else []
        return list(dict.fromkeys([*self.values("want"), *by_name, *behind]))

    def has(self, flag: str) -> bool:
        return flag in self.arguments

    @property
    def id_length(self) -> int:
        return 64 if "object-format=sha256" in self.capabilities else 40

    @property
    def filter(self) -> str:
        return "".join(self.values("filter")[:1])

    @property
    def depth(self) -> int | None:
        """Of `--depth`, if that leaves any history out."""
        depth = min(map(int, self.values("deepen")), default=_ALL_HISTORY)
        return depth if depth < _ALL_HISTORY else None

    @property
    def cuts_history(self) -> bool:
        return bool(self.depth or self.values("deepen-since") or self.values("deepen-not"))

    @property
    def unshallows(self) -> bool:
        return bool(self.values("shallow") and self.values("deepen")) and not self.cuts_history

    @property
    def is_first(self) -> bool:
        """Whether it comes from an empty repository, so that its answer is a whole."""
        return not (self.values("have") or self.values("shallow"))

    @property
    def fills_in(self) -> bool:
        """Whether it is a shallow partial clone's, for files that its filter left out."""
        is_plain = not (self.values("have") or self.values("deepen") or self.cuts_history)
        return is_plain and bool(self.filter and self.values("shallow"))

    def without(self, *names: str) -> FetchRequest:
        kept = (line for line in self.arguments if line.partition(" ")[0] not in names)
        return self._replace(arguments=tuple(kept))

    def adding(self, lines: Iterable[str]) -> FetchRequest:
        return self._replace(arguments=(*self.arguments, *lines))

    def encode(self) -> bytes:
        head, body = (b"".join(packet(os.fsencode(line) + b"\n") for line in part) for part in self)
        return head + DELIMITER + body + FLUSH
