"""Rules, and the plans that they lead to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from refcache.base.compat import KEYWORDS_ONLY, SLOTS
from refcache.base.units import format_size
from refcache.disk.leftovers import Leftover
from refcache.disk.workspaces.workspace import Workspace
from refcache.entries.entry import Entry, Kind
from refcache.store.config import Borrowed, FreeSpace, Settings

# How the reason starts when an item stayed because of an error.
FAILED = "failed"
USED_SINCE = "used since the plan was made"


class SparedError(Exception):
    """An item is needed after all."""


@dataclass(frozen=True, **KEYWORDS_ONLY)
class Rule:
    older_than: float | None = None  # seconds since the last use
    max_size: int | None = None
    min_free: FreeSpace | None = None
    free_up: int | None = None  # bytes that the disk is to gain
    unreferenced: bool = False
    borrowed: Borrowed = Borrowed.KEEP
    workspaces: bool = False  # idle job workspaces may go too

    @classmethod
    def of(cls, settings: Settings, borrowed: Borrowed | None = None) -> Rule:
        return cls(
            older_than=settings.max_age,
            max_size=settings.max_size,
            min_free=settings.min_free,
            borrowed=borrowed or settings.borrowed,
            workspaces=settings.workspaces,
        )

    @property
    def is_empty(self) -> bool:
        return self == Rule(borrowed=self.borrowed, workspaces=self.workspaces)


@dataclass(frozen=True, **SLOTS)
class Item:
    """One line of a plan or of its result."""

    kind: Kind
    name: str  # its path under the cache directory, or a workspace's whole path
    size_bytes: int  # what the cache, or the workspace, shrinks by
    freed_bytes: int  # what the disk gains; less where files have hard links elsewhere
    reason: str
    entry: Entry | None = None
    leftover: Leftover | None = field(default=None, repr=False)
    unused_since: float | None = field(default=None, repr=False)  # of the LFS objects that go
    workspace: Workspace | None = None
    goes_with: str | None = field(default=None, repr=False)  # the mirror that takes a workspace along

    @property
    def workspaces(self) -> tuple[Path, ...]:
        borrowers = self.entry.borrowers if self.entry and self.kind is not Kind.LFS else ()
        return tuple(borrower.path for borrower in borrowers)

    @property
    def failed(self) -> bool:
        """Whether it stayed because of an error."""
        return self.reason.startswith(FAILED)


@dataclass(frozen=True)
class Plan:
    """What would go. `Cache.apply` returns another, with what did."""

    root: Path
    removed: tuple[Item, ...]
    spared: tuple[Item, ...]
    borrowed: Borrowed
    cache_bytes: int  # before anything goes
    shortfall: str | None = None
    by_name: bool = False  # someone chose these, so a recent use doesn't save them
    provisional: bool = False  # it stops at a workspace of unknown size, and more may have to go

    @property
    def freed_bytes(self) -> int:
        return sum(item.freed_bytes for item in self.removed)

    @property
    def remaining_bytes(self) -> int:
        return max(self.cache_bytes - sum(item.size_bytes for item in self.removed if not item.workspace), 0)


def why_needed(entry: Entry, borrowed: Borrowed) -> str | None:
    """The part before a colon names the kind of obstacle."""
    if entry.pinned:
        return "pinned"
    if entry.fetching:
        return "being fetched"
    if not entry.borrowers:
        return None
    if leased := [borrower for borrower in entry.borrowers if borrower.lease_until]:
        return f"in use: {_listed(borrower.job or str(borrower.workspace) for borrower in leased)}"
    paths = _listed(str(borrower.path) for borrower in entry.borrowers)
    if borrowed is Borrowed.KEEP:
        return f"borrowed: {paths}"
    if borrowed is Borrowed.DETACH and not all(b.git_dir and b.checked for b in entry.borrowers):
        return f"can't be detached: {paths}"
    return None


def _listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:3]) + (f" and {len(distinct) - 3} more" if len(distinct) > 3 else "")


def describe_obstacles(spared: Iterable[Item]) -> str:
    sizes: Counter[str] = Counter()
    for item in spared:
        sizes[item.reason.partition(":")[0]] += item.size_bytes
    if not sizes:
        return "The cache has nothing else to give."
    return "In the way: " + ", ".join(f"{format_size(size)} {why}" for why, size in sizes.most_common()) + "."
