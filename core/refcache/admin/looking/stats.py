"""Sums over the whole cache."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from refcache.admin.looking.entries import Entry, Kind
from refcache.store import ledger
from refcache.store.disk import Store
from refcache.store.files import read_record, whole_number
from refcache.store.sizes import disk_space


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
