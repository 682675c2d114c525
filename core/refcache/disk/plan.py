"""Plans: what would be removed and why, or what was removed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from refcache.base.old_python import SLOTS
from refcache.base.reasons import Reason
from refcache.base.text import count
from refcache.base.units import format_size
from refcache.disk.goals import Goal
from refcache.disk.item import DiskItem
from refcache.disk.kind import ItemKind
from refcache.disk.leftovers import Leftover
from refcache.disk.report import DiskReport
from refcache.disk.rule import Rule
from refcache.disk.workspaces.workspace import Workspace
from refcache.store.config import Borrowed
from refcache.store.entries.entry import Entry, Kind

# The summary of the reason when an item stayed because of an error.
FAILED = "failed"
_RELEASED_KINDS = {kind.value: kind for kind in Kind}


@dataclass(frozen=True, **SLOTS)
class Item:
    """One line of a plan or of its result."""

    kind: Kind | str
    name: str  # its subject's key
    size_bytes: int  # what the cache, or the item, shrinks by
    freed_bytes: int  # what the disk gains; less where files have hard links elsewhere
    reason: str
    entry: Entry | None = None
    leftover: Leftover | None = field(default=None, repr=False)
    # If set, only the slices last used by this time are removed.
    unused_since: float | None = field(default=None, repr=False)
    workspace: Workspace | None = None
    # The key of the item that this one is removed together with.
    goes_with: str | None = field(default=None, repr=False)
    subject: DiskItem = field(default=DiskItem(kind="", key="", name="", disk=""), repr=False)
    why: Reason | None = field(default=None, repr=False)  # why the item stays
    goal: Goal | None = field(default=None, repr=False)  # the goal that it is removed for

    @classmethod
    def of(
        cls,
        subject: DiskItem,
        kind: ItemKind,
        size: int,
        freed: int,
        reason: str | Reason,
        unused_since: float | None = None,
        goes_with: str | None = None,
        goal: Goal | None = None,
    ) -> Item:
        name, view = kind.released_name or kind.name, kind.released_view(subject)
        return cls(
            _RELEASED_KINDS.get(name, name),
            subject.key,
            size,
            freed,
            str(reason),
            view if type(view) is Entry else None,
            view if type(view) is Leftover else None,
            unused_since,
            view if type(view) is Workspace else None,
            goes_with,
            subject,
            None if isinstance(reason, str) else reason,
            goal,
        )

    @property
    def text(self) -> str:
        """The reason, for people."""
        return self.why.text if self.why else self.reason

    @property
    def workspaces(self) -> tuple[Path, ...]:
        return tuple(dependent.path for dependent in self.subject.dependents)

    @property
    def failed(self) -> bool:
        """Whether it stayed because of an error."""
        return self.reason.startswith(FAILED)


class Basis(NamedTuple):
    """The inputs of a plan, kept so that we can plan again if a removal doesn't go as expected."""

    report: DiskReport
    rule: Rule
    goals: tuple[Goal, ...]
    keep: frozenset[str] = frozenset()
    done: tuple[Item, ...] = ()
    stayed: Mapping[str, Reason] = {}


@dataclass(frozen=True)
class Plan:
    """What a prune would remove. `Cache.apply` returns another Plan, with what was removed."""

    root: Path
    removed: tuple[Item, ...]
    spared: tuple[Item, ...]
    borrowed: Borrowed
    cache_bytes: int  # before anything goes
    shortfall: str | None = None
    by_name: bool = False  # someone chose these, so they go even if they were used recently
    provisional: bool = False  # it stops at an item of unknown size, and more may have to go
    out_of_reach: tuple[str, ...] = ()  # the disks whose floor can't be met
    basis: Basis | None = field(default=None, repr=False, compare=False)
    warnings: tuple[str, ...] = ()  # warnings from guards that got no answer while the plan was carried out

    @property
    def freed_bytes(self) -> int:
        return sum(item.freed_bytes for item in self.removed)

    def freed_on(self, disk: str) -> int:
        return sum(item.freed_bytes for item in self.removed if item.subject.disk == disk)

    def path_of(self, line: Item) -> str:
        """Return the name of a line in JSON and in the history. That is its path, if it has one."""
        if line.entry or line.leftover:
            return f"{self.root}/{line.name}"
        return line.subject.key_in_report if line.subject.is_inner else line.name

    @property
    def sudo_bytes(self) -> int:
        """The extra bytes that root could free."""
        return sum(item.subject.sudo_bytes for item in (*self.removed, *self.spared))

    @property
    def remaining_bytes(self) -> int:
        gone = sum(item.size_bytes for item in self.removed if item.entry or item.leftover)
        return max(self.cache_bytes - gone, 0)


def describe_obstacles(spared: Iterable[Item]) -> str:
    sizes: Counter[str] = Counter()
    numbers: Counter[str] = Counter()
    for item in spared:
        why = item.why.short if item.why else item.reason
        sizes[why] += item.size_bytes
        numbers[why] += 1
    if not sizes:
        return "There is nothing else that this rule may remove."
    # An item that can't be removed may not have been measured.
    parts = (
        f"{format_size(size) if size else count(numbers[why], 'item')} ({why})"
        for why, size in sizes.most_common()
    )
    return f"What has to stay: {', '.join(parts)}."
