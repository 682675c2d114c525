"""The details of one repository: its sizes, refs and recent uses, and the largest paths in its mirror."""

from __future__ import annotations

import os
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from refcache.base.errors import GitError, InputError
from refcache.base.events import Progress, Work
from refcache.base.system.files import as_list, read_record
from refcache.base.system.sizes import measure
from refcache.base.units import parse_time
from refcache.git.refs import HEADS, TAGS, Refs
from refcache.git.remote import read_refs
from refcache.git.runner import Git
from refcache.store import ledger
from refcache.store.directory import Store
from refcache.store.entries.entry import Repository
from refcache.store.layout import SHALLOW_RECORD
from refcache.store.mirrors.health import debris, loose_objects, packs, visible_damage

# Git would otherwise keep whole packs mapped, and 96 MB of delta bases.
_SMALL_MEMORY = (
    ("core.packedGitWindowSize", "4m"),
    ("core.packedGitLimit", "16m"),
    ("core.deltaBaseCacheLimit", "16m"),
)
_BATCH_BYTES = 2_000_000
_PHASE = "Reading the history"


@dataclass(frozen=True)
class Use:
    time: float
    cache: str
    what: str
    job: str


@dataclass(frozen=True)
class Detail:
    repository: Repository
    sizes: dict[str, int]  # packs, loose objects, LFS, snapshots, leftovers, other
    packs: int
    default_branch: str
    branches: tuple[str, ...]
    tags: tuple[str, ...]
    recent: tuple[Use, ...]  # latest first
    damage: str | None


def describe(store: Store, repository: Repository) -> Detail:
    sizes = dict.fromkeys(("packs", "loose objects", "LFS", "snapshots", "leftovers", "other"), 0)
    sizes["snapshots"] = sum(entry.size_bytes for entry in repository.snapshots)
    refs, pack_count, recent = Refs({}, {}), 0, []
    damage = next((entry.damage for entry in repository.entries if entry.damage), None)
    if mirror := repository.mirror:
        path = mirror.path
        left = [] if mirror.fetching else debris(path)
        sizes["leftovers"] = measure(*left).allocated
        among_packs = measure(*(file for file in left if file.parent.name == "pack")).allocated
        sizes["packs"] = measure(path / "objects/pack").allocated - among_packs
        sizes["loose objects"] = measure(*(file.path for file in loose_objects(path))).allocated
        sizes["LFS"] = measure(path / "lfs").allocated
        sizes["other"] = max(measure(path).allocated + sizes["snapshots"] - sum(sizes.values()), 0)
        pack_count = len(packs(path))
        damage = damage or visible_damage(path)
        with suppress(GitError, OSError):
            refs = read_refs(Git(Work(), mirror.url, path))
        recent += _uses(ledger.record_path(store, mirror.name))
    if shallow := repository.shallow:
        lfs_bytes = measure(shallow.path / "lfs").allocated
        sizes["LFS"] += lfs_bytes
        sizes["packs"] += shallow.size_bytes - lfs_bytes
        pack_count += len(list(shallow.path.glob("*.pack")))
        recent = sorted([*recent, *_uses(shallow.path / SHALLOW_RECORD)], key=lambda use: -use.time)
    branches, tags = (
        tuple(name.removeprefix(prefix) for name in refs.targets if name.startswith(prefix))
        for prefix in (HEADS, TAGS)
    )
    return Detail(
        repository, sizes, pack_count, refs.head.removeprefix(HEADS), branches, tags, tuple(recent), damage
    )


def _uses(record: Path) -> list[Use]:
    rows = read_record(record).get("recent")
    return [
        Use(moment, *map(str, row[1:4]))
        for row in reversed(as_list(rows))
        if isinstance(row, list) and len(row) >= 4 and (moment := parse_time(row[0]))
    ]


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
    """Adds up each path's size from rev-list's output, a batch at a time, so that memory stays small."""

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
