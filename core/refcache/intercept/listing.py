"""The refs that the server has listed on this connection."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from refcache.base.lean_typing import NamedTuple
from refcache.git.refs import HEADS, TAGS, Refs
from refcache.intercept.packets import payloads

_LINE = r"([0-9a-f]{%d}) (HEAD|refs/[^\0- ]+)(?: symref-target:(\S+))?(?: peeled:([0-9a-f]{%d}))?"


class Listing(NamedTuple):
    refs: Refs  # HEAD is among its targets
    prefixes: tuple[str, ...]  # under which it has every ref
    is_peeled: bool  # whether it tells annotated tags from other refs

    @classmethod
    def parse(cls, exchanges: Sequence[tuple[bytes, bytes]], id_length: int) -> Listing:
        """Read `ls-refs` requests with their responses."""
        targets, peeled, head, prefixes, is_peeled = {}, {}, "", list[str](), True
        read_line = re.compile(_LINE % (id_length, id_length), re.ASCII).fullmatch
        for request, response in exchanges:
            asked = payloads(request)
            prefixes += [os.fsdecode(line[11:]) for line in asked if line.startswith(b"ref-prefix ")] or [""]
            is_peeled &= b"peel" in asked
            for line in payloads(response):
                if match := read_line(os.fsdecode(line)):
                    target, name, symbolic, commit = match.groups()
                    targets[name] = target
                    head = symbolic if name == "HEAD" and symbolic and symbolic.startswith(HEADS) else head
                    if commit:
                        peeled[name] = commit
        return cls(Refs(targets, peeled, head), tuple(prefixes), is_peeled)

    def covers(self, name: str) -> bool:
        return name.startswith(self.prefixes)

    def lacks(self, name: str) -> bool:
        """Whether the server is known not to have this ref."""
        return self.covers(name) and name not in self.refs.targets

    @property
    def has_all_tags(self) -> bool:
        return self.is_peeled and self.covers(TAGS)

    def annotated_tags(self) -> dict[str, str]:
        """Each tag object, with what it leads to."""
        targets = self.refs.targets
        return {targets[name]: commit for name, commit in self.refs.peeled.items() if name.startswith(TAGS)}
