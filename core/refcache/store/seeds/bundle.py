"""A git bundle is a header with refs, an empty line, and a pack."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping

from refcache.base.errors import InputError
from refcache.git.refs import HEADS, TAGS, Refs, Wanted
from refcache.store.seeds.seed import DamagedSeedError

LARGEST_HEADER = 32_000_000


def render_header(refs: Refs, prerequisites: Iterable[str] = ()) -> bytes:
    lines = ["# v3 git bundle", "@object-format=sha256"] if is_sha256(refs.targets) else ["# v2 git bundle"]
    lines += (f"-{commit}" for commit in prerequisites)
    # Put the default branch last. Of the branches at HEAD's commit, `git clone` picks a usual name or else
    # the last.
    names = sorted(refs.targets, key=lambda name: (name == refs.head, name))
    lines += [f"{refs.targets[refs.head]} HEAD"] if refs.head else []
    lines += (f"{refs.targets[name]} {name}" for name in names)
    return os.fsencode("\n".join(lines) + "\n\n")


def is_sha256(targets: Mapping[str, str]) -> bool:
    return len(next(iter(targets.values()))) == 64


class Header:
    """Collects a header from a bundle's first chunks."""

    def __init__(self, file: str) -> None:
        self._file = file
        self._data = bytearray()
        self.targets: dict[str, str] = {}  # its branches and tags, once it has ended

    def take(self, chunk: bytes) -> bytes:
        """Read the next chunk of the bundle, and return the part of it that belongs to the pack."""
        if self.targets:
            return chunk
        searched = max(len(self._data) - 1, 0)
        self._data += chunk
        if (end := self._data.find(b"\n\n", searched)) < 0:
            if len(self._data) > LARGEST_HEADER:
                raise DamagedSeedError(self._file, "its list of refs is larger than the limit of 32 MB")
            return b""
        self.targets = self._parse(os.fsdecode(bytes(self._data[:end])).split("\n"))
        rest, self._data = bytes(self._data[end + 2 :]), bytearray()
        return rest

    def _parse(self, lines: list[str]) -> dict[str, str]:
        if lines[0] not in ("# v2 git bundle", "# v3 git bundle"):
            raise DamagedSeedError(self._file, "it is not a git bundle")
        digits = 64 if "@object-format=sha256" in lines[:3] else 40
        targets = {}
        for line in lines[1:]:
            if line.startswith(("-", "@object-format=")):
                continue
            target, _, name = line.partition(" ")
            if not re.fullmatch(f"[0-9a-f]{{{digits}}}", target) or not _is_ref(name):
                raise DamagedSeedError(self._file, f"'{line[:200]}' is not a ref")
            if name.startswith((HEADS, TAGS)):
                targets[name] = target
        if not targets:
            raise DamagedSeedError(self._file, "it has no branch or tag")
        return targets


def _is_ref(name: str) -> bool:
    try:
        return name == "HEAD" or Wanted.parse(name).ref == name
    except InputError:
        return False
