"""Sums over the whole cache."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from refcache.base.system.files import read_record, whole_number
from refcache.base.system.sizes import disk_space
from refcache.base.units import format_size
from refcache.disk.workspaces.workspace import Workspace
from refcache.store import ledger
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry, Kind
from refcache.store.savings import amounts, savings_path, signed_number
from refcache.store.spares import list_spares


@dataclass(frozen=True)
class Counts:
    hits: int = 0  # nothing had to be downloaded
    updates: int = 0  # only the difference had to be downloaded
    misses: int = 0
    bypasses: int = 0
    fetched_bytes: int = 0
    evictions: int = 0
    evicted_bytes: int = 0
    failures: int = 0
    saved_bytes: int = 0  # an estimate, which may be negative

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
    host: str = ""
    workspace_bytes: int = 0
    saved_by_repository: dict[str, int] = field(default_factory=dict)  # largest first
    idle_workspace_bytes: int = 0  # the size of the workspaces that may be removed
    unmeasured_workspaces: int = 0
    shallow_copies: int = 0
    shallow_bytes: int = 0
    warmed_bytes: int = 0  # Bytes downloaded ahead of jobs. They are already subtracted from `saved_bytes`.

    @property
    def saved_bytes(self) -> int:
        return self.total.saved_bytes

    @property
    def avoided_bytes(self) -> int:
        """What jobs did not have to download."""
        return max(self.saved_bytes + self.warmed_bytes, 0)

    def describe_balance(self) -> str:
        """Sentences that compare the cache's own downloads with the downloads that it has saved."""
        sentences = []
        if self.warmed_bytes:
            sentences.append(f"Warming downloaded {format_size(self.warmed_bytes)} ahead of jobs.")
        if (by_misses := -self.saved_bytes - self.warmed_bytes) > 0:
            sentences.append(f"Filling the cache took {format_size(by_misses)} more than jobs needed.")
        if self.saved_bytes >= 0 and sentences:
            sentences.append(f"After that, the net saving is {format_size(self.saved_bytes)}.")
        elif self.saved_bytes < 0 and self.total.requests:
            sentences.append(
                "Fresh clones pay that back. A job that reuses its workspace fetches only new commits, "
                "and has little to gain."
            )
        elif self.saved_bytes < 0:
            sentences.append("No job has needed a download since. Each fresh clone will pay some of it back.")
        return " ".join(sentences)


def _counts(bucket: object, saved: int) -> Counts:
    known = bucket if isinstance(bucket, dict) else {}
    counts = Counts(*(whole_number(known.get(name)) or 0 for name in ledger.COUNTERS))
    return replace(counts, saved_bytes=saved)


def summarize(store: Store, entries: Sequence[Entry], workspaces: Sequence[Workspace] = ()) -> Stats:
    counters, savings = read_record(ledger.counters_path(store)), read_record(savings_path(store))
    days, saved_by_day = ledger.section(counters, "days"), amounts(savings, "days")
    mirrors, shallow, snapshots = (
        [entry.size_bytes for entry in entries if entry.kind is kind]
        for kind in (Kind.MIRROR, Kind.SHALLOW, Kind.SNAPSHOT)
    )
    borrowers = [borrower for entry in entries for borrower in entry.borrowers]
    size = sum(entry.size_bytes for entry in entries)
    disk_bytes, free_bytes = disk_space(store.root)
    return Stats(
        path=store.root,
        size_bytes=size + sum(spare.size_bytes for spare in list_spares(store)),
        mirror_bytes=sum(mirrors),
        snapshot_bytes=sum(snapshots),
        shallow_bytes=sum(shallow),
        repositories=len({entry.repository for entry in entries}),
        mirrors=len(mirrors),
        snapshots=len(snapshots),
        shallow_copies=len(shallow),
        pinned=sum(entry.pinned for entry in entries),
        damaged=sum(entry.damage is not None for entry in entries),
        borrowers=len(borrowers),
        leases=sum(borrower.lease_until is not None for borrower in borrowers),
        max_size=store.settings.max_size,
        disk_bytes=disk_bytes,
        free_bytes=free_bytes,
        total=_counts(counters.get("total"), signed_number(savings.get("total"))),
        days={
            day: _counts(days.get(day), saved_by_day.get(day, 0)) for day in sorted({*days, *saved_by_day})
        },
        host=os.uname().nodename,
        workspace_bytes=sum(workspace.size_bytes for workspace in workspaces),
        idle_workspace_bytes=sum(workspace.size_bytes for workspace in workspaces if workspace.removable),
        unmeasured_workspaces=sum(bool(each.identity) and not each.measured for each in workspaces),
        warmed_bytes=max(signed_number(savings.get("warmed")), 0),
        saved_by_repository=dict(sorted(amounts(savings, "repositories").items(), key=lambda pair: -pair[1])),
    )
