"""Sums over the whole cache, and the particulars of one repository."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from refcache.admin.entries import Entry, Kind, Repository
from refcache.errors import GitError
from refcache.events import Work
from refcache.git.refs import HEADS, TAGS, Refs
from refcache.git.remote import read_refs
from refcache.git.runner import Git
from refcache.mirrors.health import debris, loose_objects, packs, visible_damage
from refcache.store import ledger
from refcache.store.disk import Store
from refcache.store.files import read_record, whole_number
from refcache.store.sizes import disk_space, measure
from refcache.units import parse_time


@dataclass(frozen=True)
class Counts:
    hits: int = 0  # nothing had to be downloaded
    updates: int = 0  # only the difference was
    misses: int = 0
    bypasses: int = 0
    fetched_bytes: int = 0
    evictions: int = 0
    evicted_bytes: int = 0
    failures: int = 0

    @property
    def requests(self) -> int:
        return self.hits + self.updates + self.misses + self.bypasses

    @property
    def hit_rate(self) -> float | None:
        """The share of requests that the cache had the repository for."""
        return (self.hits + self.updates) / self.requests if self.requests else None


@dataclass(frozen=True)
class Stats:
    path: Path
    size_bytes: int
    mirror_bytes: int
    snapshot_bytes: int
    repositories: int
    mirrors: int
    snapshots: int
    pinned: int
    damaged: int
    borrowers: int
    leases: int
    max_size: int | None
    disk_bytes: int
    free_bytes: int
    total: Counts
    days: dict[str, Counts]  # by UTC date


def _counts(bucket: object) -> Counts:
    known = bucket if isinstance(bucket, dict) else {}
    return Counts(*(whole_number(known.get(name)) or 0 for name in ledger.COUNTERS))


def summarize(store: Store, entries: Sequence[Entry]) -> Stats:
    counters = read_record(ledger.counters_path(store))
    mirrors = [entry for entry in entries if entry.kind is Kind.MIRROR]
    borrowers = [borrower for entry in entries for borrower in entry.borrowers]
    size, mirror_size = (sum(entry.size_bytes for entry in group) for group in (entries, mirrors))
    disk_bytes, free_bytes = disk_space(store.root)
    return Stats(
        path=store.root,
        size_bytes=size,
        mirror_bytes=mirror_size,
        snapshot_bytes=size - mirror_size,
        repositories=len({entry.repository for entry in entries}),
        mirrors=len(mirrors),
        snapshots=len(entries) - len(mirrors),
        pinned=sum(entry.pinned for entry in entries),
        damaged=sum(entry.damage is not None for entry in entries),
        borrowers=len(borrowers),
        leases=sum(borrower.lease_until is not None for borrower in borrowers),
        max_size=store.settings.max_size,
        disk_bytes=disk_bytes,
        free_bytes=free_bytes,
        total=_counts(counters.get("total")),
        days={day: _counts(bucket) for day, bucket in sorted(ledger.section(counters, "days").items())},
    )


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
        rows = read_record(ledger.record_path(store, mirror.name)).get("recent")
        for row in reversed(rows) if isinstance(rows, list) else ():
            if isinstance(row, list) and len(row) >= 4 and (moment := parse_time(row[0])):
                recent.append(Use(moment, *map(str, row[1:4])))
    branches, tags = (
        tuple(name.removeprefix(prefix) for name in refs.targets if name.startswith(prefix))
        for prefix in (HEADS, TAGS)
    )
    return Detail(
        repository, sizes, pack_count, refs.head.removeprefix(HEADS), branches, tags, tuple(recent), damage
    )
