"""A `fetch` request of protocol version 2."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence

from refcache.intercept.listing import Listing
from refcache.intercept.packets import DELIMITER, FLUSH, packet, payloads

_CAPABILITY = rb"command=fetch|agent=.*|session-id=.*|object-format=sha(1|256)"
# The arguments that we understand. A request with any other goes to the server unchanged, because we can't
# imitate the server's answer to server options, deepen-relative, sparse filters or packs by URI.
_ARGUMENT = (
    rb"(want|have|shallow) [0-9a-f]{%d}|(want-ref|deepen-not) [^\0- ]+|deepen(-since)? [1-9][0-9]{0,19}"
    rb"|done|thin-pack|no-progress|include-tag|ofs-delta|sideband-all|filter (?!.*sparse)[\w:=+%%]+"
)
_ALL_HISTORY = 2147483647


class UnusualError(Exception):
    """The request must go to the server unchanged. The message says why."""


class FetchRequest:
    def __init__(self, capabilities: Sequence[str], arguments: dict[str, list[str]]) -> None:
        """`arguments` has the distinct values of each name. A flag has one, which is empty."""
        self._capabilities, self._arguments = capabilities, arguments

    @classmethod
    def parse(cls, message: bytes) -> FetchRequest:
        lines = payloads(message)[:-1]
        if DELIMITER not in lines:
            raise UnusualError("The request has no arguments.")
        middle = lines.index(DELIMITER)
        head, body = lines[:middle], list(dict.fromkeys(lines[middle + 1 :]))
        id_length = 64 if b"object-format=sha256" in head else 40
        for part, known in ((head, _CAPABILITY), (body, _ARGUMENT % id_length)):
            is_known = re.compile(known).fullmatch
            for line in part:
                if not is_known(line):
                    name = re.split("[ =]", os.fsdecode(line))[0]
                    raise UnusualError(f"The request has '{name[:40]}'.")
        request = cls(list(map(os.fsdecode, head)), {}).adding(os.fsdecode(b"\n".join(body)).split("\n"))
        if not (request.values("want") or request.values("want-ref")):
            raise UnusualError("The request wants nothing.")
        return request

    def values(self, name: str) -> list[str]:
        return self._arguments.get(name, [])

    def wanted(self, refs: dict[str, str]) -> list[str]:
        """The objects that the whole answer is reachable from. `refs` resolves the wants by name."""
        if not all(name in refs for name in self.values("want-ref")):
            raise UnusualError("The request wants a ref that the server has not shown.")
        by_name = [refs[name] for name in self.values("want-ref")]
        behind = self.values("shallow") if self.unshallows else []
        return list(dict.fromkeys([*self.values("want"), *by_name, *behind]))

    def wanted_in(self, listing: Listing) -> list[str]:
        return self.wanted(listing.refs.targets if self.values("want-ref") else {})

    def has(self, flag: str) -> bool:
        return flag in self._arguments

    @property
    def id_length(self) -> int:
        return 64 if "object-format=sha256" in self._capabilities else 40

    @property
    def filter(self) -> str:
        return "".join(self.values("filter")[:1])

    @property
    def depth(self) -> int | None:
        """The value of `--depth`. None without it, and for `--unshallow`, which git sends as a huge one."""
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
        """Whether it comes from an empty repository, so that its answer needs no other objects."""
        return not (self.values("have") or self.values("shallow"))

    @property
    def fills_in(self) -> bool:
        """Whether it comes from a shallow partial clone, which wants files that its filter left out."""
        is_plain = not (self.values("have") or self.values("deepen") or self.cuts_history)
        return is_plain and bool(self.filter and self.values("shallow"))

    def without(self, *names: str) -> FetchRequest:
        kept = {name: values for name, values in self._arguments.items() if name not in names}
        return FetchRequest(self._capabilities, kept)

    def adding(self, lines: Iterable[str]) -> FetchRequest:
        arguments = {name: dict.fromkeys(values) for name, values in self._arguments.items()}
        for line in lines:
            name, _, value = line.partition(" ")
            arguments.setdefault(name, {})[value] = None
        return FetchRequest(self._capabilities, {name: list(values) for name, values in arguments.items()})

    def encode(self) -> bytes:
        arguments = (
            f"{name} {value}" if value else name
            for name, values in self._arguments.items()
            for value in values
        )
        head, body = (
            b"".join(packet(os.fsencode(line) + b"\n") for line in part)
            for part in (self._capabilities, arguments)
        )
        return head + DELIMITER + body + FLUSH
