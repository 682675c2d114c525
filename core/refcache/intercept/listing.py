"""The refs that the server has listed on this connection.

Parsing 50,000 refs takes longer than a shallow clone. So to find a few objects, we search the text instead.
"""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

from refcache.git.refs import HEADS, TAGS, Refs
from refcache.intercept.packets import FLUSH, RESPONSE_END, payloads

# Each line starts with its packet's length.
_LINE = r"(?m)^....([0-9a-f]{%d}) (HEAD|refs/[^\0- ]+)(?: symref-target:(\S+))?(?: peeled:([0-9a-f]{%d}))?$"
_MOST_SEARCHES = 30  # more take longer than reading every line
_LARGE_BYTES = 500_000


class Listing:
    def __init__(self, exchanges: Sequence[tuple[bytes, bytes]], id_length: int) -> None:
        """Takes `ls-refs` requests with their responses."""
        self._id_length = id_length
        self._text = b"".join(_as_lines(response) for _, response in exchanges)
        self._found: dict[str, bytes] = {}  # the lines that name each object that was searched for
        prefixes: list[str] = []
        self._is_peeled = True  # whether the listing shows which refs are annotated tags
        for request, _ in exchanges:
            asked = payloads(request)
            prefixes += [os.fsdecode(line[11:]) for line in asked if line.startswith(b"ref-prefix ")] or [""]
            self._is_peeled &= b"peel" in asked
        self._prefixes = tuple(prefixes)  # the listing has every ref that starts with one of these

    @cached_property
    def refs(self) -> Refs:
        """All of them, including HEAD."""
        return self._parse(self._text)

    def refs_at(self, object_ids: Collection[str]) -> Refs:
        """The refs that point to these objects, directly or through a tag. Others may be included."""
        if len(object_ids) > _MOST_SEARCHES or "refs" in self.__dict__:
            return self.refs
        for object_id in set(object_ids).difference(self._found):
            self._found[object_id] = b"".join(self._lines_with(object_id.encode()))
        return self._parse(b"".join(self._found[object_id] for object_id in object_ids))

    def _lines_with(self, object_id: bytes) -> Iterator[bytes]:
        text, end = self._text, 0
        while (at := text.find(object_id, end)) >= 0:
            end = text.index(b"\n", at) + 1
            yield text[text.rfind(b"\n", 0, at) + 1 : end]

    def _parse(self, text: bytes) -> Refs:
        rows = re.findall(_LINE % (self._id_length, self._id_length), os.fsdecode(text), re.ASCII)
        targets = {name: target for target, name, _, _ in rows}
        peeled = {name: end for _, name, _, end in rows if end}
        heads = [symbolic for _, name, symbolic, _ in rows if name == "HEAD" and symbolic.startswith(HEADS)]
        return Refs(targets, peeled, heads[-1] if heads else "")

    @property
    def is_large(self) -> bool:
        return len(self._text) > _LARGE_BYTES

    def covers(self, name: str) -> bool:
        return name.startswith(self._prefixes)

    def lacks(self, name: str) -> bool:
        """Whether the server is known not to have this ref."""
        return self.covers(name) and name not in self.refs.targets

    @property
    def has_all_tags(self) -> bool:
        return self._is_peeled and self.covers(TAGS)

    def annotated_tags(self, at: Collection[str] | None = None) -> dict[str, str]:
        """Each tag object, with what it points to. With `at`, tags on other objects may be left out."""
        refs = self.refs if at is None else self.refs_at(at)
        return {refs.targets[name]: end for name, end in refs.peeled.items() if name.startswith(TAGS)}

    def peel(self, object_ids: Collection[str]) -> dict[str, None]:
        """The same objects in order, with each annotated tag replaced by what it leads to."""
        tags = self.annotated_tags(object_ids)
        return dict.fromkeys(tags.get(one, one) for one in object_ids)

    def tagged_among(self, object_ids: Collection[str]) -> set[str]:
        """Those of these objects that an annotated tag points to."""
        ends = re.findall(rb" peeled:(.{%d})" % self._id_length, self._text, re.DOTALL)
        return {end.decode() for end in set(map(str.encode, object_ids)).intersection(ends)}


def _as_lines(response: bytes) -> bytes:
    """The response with one packet on each line. A server may omit the newline at a packet's end."""
    packets = response.removesuffix(RESPONSE_END).removesuffix(FLUSH)
    if packets.endswith(b"\n"):
        return packets
    return b"".join(b"0000%s\n" % line for line in payloads(response))
