"""A `fetch` request of protocol version 2, and what the server has listed before it."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from refcache.base.lean_typing import NamedTuple
from refcache.git.refs import TAGS, Refs
from refcache.intercept.packets import DELIMITER, FLUSH, packet, payloads

_CAPABILITY = rb"command=fetch|agent=.*|session-id=.*|object-format=sha(1|256)"
# Left out are those whose answer depends on refs that we weren't shown: want-ref, deepen-not,
# deepen-relative and sparse filters.
_ARGUMENT = (
    rb"(want|have|shallow) [0-9a-f]{40,64}|done|thin-pack|no-progress|include-tag|ofs-delta|sideband-all"
    rb"|deepen(-since)? [0-9]+|filter (?!.*sparse)[\w:=+%]+"
)
_UNSHALLOW = "deepen 2147483647"


class UnusualError(Exception):
    """The request is the server's to answer. The text says why."""


class FetchRequest(NamedTuple):
    capabilities: tuple[str, ...]
    arguments: tuple[str, ...]

    @classmethod
    def parse(cls, message: bytes) -> FetchRequest:
        lines = payloads(message)[:-1]
        split = lines.index(DELIMITER)
        for part, known in ((lines[:split], _CAPABILITY), (lines[split + 1 :], _ARGUMENT)):
            if unknown := next((line for line in part if not re.fullmatch(known, line)), None):
                raise UnusualError(f"The request has '{re.split(r'[ =]', os.fsdecode(unknown))[0][:40]}'.")
        request = cls(*(tuple(map(os.fsdecode, part)) for part in (lines[:split], lines[split + 1 :])))
        if not request.values("want"):
            raise UnusualError("The request wants nothing.")
        return request

    def values(self, name: str) -> list[str]:
        return [line[len(name) + 1 :] for line in self.arguments if line.startswith(f"{name} ")]

    @property
    def roots(self) -> frozenset[str]:
        """Everything that the answer can hold is reachable from these."""
        return frozenset(
            self.values("want") + (self.values("shallow") if _UNSHALLOW in self.arguments else [])
        )

    @property
    def is_first(self) -> bool:
        """Whether it comes from an empty repository, so that others may send the very same."""
        return "done" in self.arguments and not self.values("have") and not self.values("shallow")

    @property
    def is_whole(self) -> bool:
        """Whether its answer leaves nothing out that the repository has, or may fetch later."""
        return not (self.values("have") or self.values("shallow") or self.values("filter"))

    @property
    def is_sha256(self) -> bool:
        return "object-format=sha256" in self.capabilities

    def probe(self) -> bytes:
        """The same wants, as a first round of negotiation: the server checks its rules, and packs nothing."""
        wants = (f"want {root}" for root in sorted(self.roots))
        filters = (f"filter {spec}" for spec in self.values("filter"))
        nobodys = "f" * (64 if self.is_sha256 else 40)
        return _encode(self.capabilities, (*filters, *wants, f"have {nobodys}"))

    def for_mirror(self) -> bytes:
        capabilities = [line for line in self.capabilities if line.startswith(("command=", "object-format="))]
        return _encode(capabilities, ("no-progress", *self.arguments))


def _encode(capabilities: Sequence[str], arguments: Sequence[str]) -> bytes:
    head, body = (
        b"".join(packet(os.fsencode(line) + b"\n") for line in part) for part in (capabilities, arguments)
    )
    return head + DELIMITER + body + FLUSH


class Listing(NamedTuple):
    refs: Refs
    has_all_tags: bool

    @classmethod
    def parse(cls, exchanges: Sequence[tuple[bytes, bytes]]) -> Listing:
        """Read `ls-refs` requests with their responses."""
        refs, has_all_tags = Refs({}, {}), False
        for request, response in exchanges:
            asked = payloads(request)
            prefixes = [os.fsdecode(line[11:]) for line in asked if line.startswith(b"ref-prefix ")]
            has_all_tags |= b"peel" in asked and (not prefixes or any(map(TAGS.startswith, prefixes)))
            for line in payloads(response):
                if match := re.fullmatch(
                    r"(\w{40,64}) (\S+).*?(?: peeled:(\w+))?", os.fsdecode(line), re.ASCII
                ):
                    refs.targets[match[2]] = match[1]
                    if match[3]:
                        refs.peeled[match[2]] = match[3]
        return cls(refs, has_all_tags)

    def tags_for(self, request: FetchRequest) -> Refs:
        """The annotated tags that the server would send along, if they point at what is sent."""
        if "include-tag" not in request.arguments:
            return Refs({}, {})
        if not self.has_all_tags:
            raise UnusualError("The request follows tags that the server has not listed.")
        peeled = {name: commit for name, commit in self.refs.peeled.items() if name.startswith(TAGS)}
        return Refs({name: self.refs.targets[name] for name in peeled}, peeled)
