"""The paths that take most of a mirror."""

from __future__ import annotations

import os
import re
from collections import Counter
from dataclasses import dataclass

from refcache.base.errors import InputError
from refcache.base.events import Progress, Work
from refcache.git.runner import Git
from refcache.store.entries.entry import Repository

# Git would otherwise keep whole packs mapped, and 96 MB of delta bases.
_SMALL_MEMORY = (
    ("core.packedGitWindowSize", "4m"),
    ("core.packedGitLimit", "16m"),
    ("core.deltaBaseCacheLimit", "16m"),
)
_BATCH_BYTES = 2_000_000
_PHASE = "Reading the history"


@dataclass(frozen=True)
class LargePath:
    path: str
    size_bytes: int  # of all its versions, as the mirror stores them
    deleted: bool  # the default branch doesn't have it


def largest_paths(repository: Repository, limit: int, work: Work) -> list[LargePath]:
    if not repository.mirror:
        raise InputError(f"{repository.url} has no mirror, only snapshots.", "`refcache warm` makes one.")
    git = Git(work, repository.url).at(repository.mirror.path).configured(*_SMALL_MEMORY)
    work.emit(Progress(repository.url, _PHASE, 0))
    counts = re.findall(r"(?m)^(?:count|in-pack): (\d+)", git.run("count-objects", "-v"))
    sizes = _PathSizes(git, sum(map(int, counts)))
    git.stream("rev-list", "--objects", "--all", on_output=sizes.hear)
    sizes.add_up()
    largest = [(os.fsdecode(path), size) for path, size in sizes.by_path.most_common(limit)]
    asked = os.fsencode("".join(f"HEAD:{path}\n" for path, _ in largest))
    kinds = git.run("cat-file", "--batch-check=%(objecttype)", stdin=asked).split("\n")
    return [LargePath(path, size, kind != "blob") for (path, size), kind in zip(largest, kinds)]


class _PathSizes:
    """Takes what rev-list prints a batch at a time, so that no list of all objects is ever held."""

    def __init__(self, git: Git, objects: int) -> None:
        self._git = git
        self._objects = max(objects, 1)
        self._seen = 0
        self._unread = bytearray()
        self.by_path: Counter[bytes] = Counter()

    def hear(self, chunk: bytes) -> None:
        self._unread += chunk
        if len(self._unread) >= _BATCH_BYTES:
            self.add_up()

    def add_up(self) -> None:
        *lines, rest = bytes(self._unread).split(b"\n")
        self._unread = bytearray(rest)
        named = [(name, path) for name, _, path in (line.partition(b" ") for line in lines) if path]
        asked = b"".join(name + b"\n" for name, _ in named)
        answers = self._git.run(
            "cat-file", "--buffer", "--batch-check=%(objecttype) %(objectsize:disk)", stdin=asked
        )
        for (_, path), answer in zip(named, answers.split("\n")):
            if answer.startswith("blob "):
                self.by_path[path] += int(answer[5:])
        self._seen += len(lines)
        self._git.work.emit(Progress(self._git.url, _PHASE, min(self._seen * 100 // self._objects, 100)))
