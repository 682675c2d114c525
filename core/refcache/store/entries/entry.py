"""What a cache holds, as its admin sees it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from refcache.base.old_python import SLOTS, StrEnum
from refcache.store.borrowers import Borrower


class Kind(StrEnum):
    MIRROR = "mirror"
    SHALLOW = "shallow"
    SNAPSHOT = "snapshot"
    # These appear only in plans.
    LFS = "lfs"
    LEFTOVER = "leftover"
    WORKSPACE = "workspace"


class State(StrEnum):
    """From least to most in need of attention."""

    IDLE = "idle"
    BORROWED = "borrowed"
    IN_USE = "in-use"
    FETCHING = "fetching"
    DAMAGED = "damaged"


STATE_RANK = {state: rank for rank, state in enumerate(State)}


@dataclass(frozen=True, **SLOTS)
class Entry:
    """A mirror, a shallow copy or a snapshot. Times are seconds since the epoch."""

    kind: Kind
    root: Path
    name: str  # its path under `root`
    url: str  # empty if the URL can't be recovered
    repository: str  # the same for every spelling of the URL
    size_bytes: int
    measured: bool  # False while the size is unknown
    last_accessed: float
    last_fetched: float | None
    hits: int
    commit: str | None = None
    ref: str | None = None
    damage: str | None = None
    pinned: bool = False
    fetching: bool = False
    borrowers: tuple[Borrower, ...] = ()

    @property
    def path(self) -> Path:
        return self.root / self.name

    @property
    def entries(self) -> tuple[Entry, ...]:
        """Just this entry. A Repository has the same property, so that one filter works on both."""
        return (self,)

    @property
    def state(self) -> State:
        if self.damage:
            return State.DAMAGED
        if self.fetching:
            return State.FETCHING
        if not self.borrowers:
            return State.IDLE
        return State.IN_USE if any(borrower.lease_until for borrower in self.borrowers) else State.BORROWED


@dataclass(frozen=True, **SLOTS)
class Repository:
    """The entries of one remote, summed up."""

    repository: str
    url: str
    entries: tuple[Entry, ...]
    size_bytes: int
    measured: bool
    last_accessed: float
    last_fetched: float | None
    hits: int
    pinned: bool
    state: State
    borrowers: tuple[Borrower, ...]

    @classmethod
    def of(cls, entries: Iterable[Entry]) -> Repository:
        ordered = tuple(sorted(entries, key=lambda entry: (entry.kind, -entry.last_accessed)))
        first = ordered[0]
        size, accessed, fetched, hits, state = 0, 0.0, 0.0, 0, State.IDLE
        measured, borrowers = True, list[Borrower]()
        for entry in ordered:
            size += entry.size_bytes
            hits += entry.hits
            accessed = max(accessed, entry.last_accessed)
            fetched = max(fetched, entry.last_fetched or 0)
            state = max(state, entry.state, key=STATE_RANK.__getitem__)
            measured &= entry.measured
            borrowers += entry.borrowers
        return cls(
            first.repository,
            first.url,
            ordered,
            size,
            measured,
            accessed,
            fetched or None,
            hits,
            first.pinned,
            state,
            tuple(borrowers),
        )

    @property
    def mirror(self) -> Entry | None:
        return self.entries[0] if self.entries[0].kind is Kind.MIRROR else None

    @property
    def shallow(self) -> Entry | None:
        return next((entry for entry in self.entries[:2] if entry.kind is Kind.SHALLOW), None)

    @property
    def snapshots(self) -> tuple[Entry, ...]:
        return tuple(entry for entry in self.entries if entry.kind is Kind.SNAPSHOT)


def group_entries(entries: Iterable[Entry], earlier: Iterable[Repository] = ()) -> list[Repository]:
    """One Repository for each remote. Those in `earlier` are reused where nothing has changed."""
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(entry.repository, []).append(entry)
    known = {repository.repository: repository for repository in earlier}
    return [
        old
        if (old := known.get(name)) and {*map(id, old.entries)} == {*map(id, group)}
        else Repository.of(group)
        for name, group in groups.items()
    ]
