"""Deciding what to remove. Nothing here touches the disk."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

from refcache.admin.looking.entries import Entry, Kind
from refcache.admin.pruning.leftovers import Leftover
from refcache.admin.pruning.survey import Survey
from refcache.compat import KEYWORDS_ONLY, SLOTS
from refcache.store.config import Borrowed, FreeSpace, Settings
from refcache.text import count
from refcache.units import MINUTE, format_age, format_size

# A snapshot has no lease, so whoever just asked for one may still be reading it.
SNAPSHOT_GRACE = 10 * MINUTE
# How the reason starts when an item stayed because of an error.
FAILED = "failed"


@dataclass(frozen=True, **KEYWORDS_ONLY)
class Rule:
    older_than: float | None = None  # seconds since the last use
    max_size: int | None = None
    min_free: FreeSpace | None = None
    free_up: int | None = None  # bytes that the disk is to gain
    unreferenced: bool = False
    borrowed: Borrowed = Borrowed.KEEP

    @classmethod
    def of(cls, settings: Settings, borrowed: Borrowed | None = None) -> Rule:
        return cls(
            older_than=settings.max_age,
            max_size=settings.max_size,
            min_free=settings.min_free,
            borrowed=borrowed or settings.borrowed,
        )

    @property
    def is_empty(self) -> bool:
        return self == Rule(borrowed=self.borrowed)


@dataclass(frozen=True, **SLOTS)
class Item:
    """One line of a plan or of its result."""

    kind: Kind
    name: str  # its path under the cache directory
    size_bytes: int  # what the cache shrinks by
    freed_bytes: int  # what the disk gains; less where files have hard links elsewhere
    reason: str
    entry: Entry | None = None
    leftover: Leftover | None = field(default=None, repr=False)
    unused_since: float | None = field(default=None, repr=False)  # of the LFS objects that go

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

    @property
    def freed_bytes(self) -> int:
        return sum(item.freed_bytes for item in self.removed)

    @property
    def remaining_bytes(self) -> int:
        return max(self.cache_bytes - sum(item.size_bytes for item in self.removed), 0)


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


def plan_removal(survey: Survey, entries: Iterable[Entry], borrowed: Borrowed) -> Plan:
    planner = _Planner(survey, borrowed, ())
    for entry in entries:
        planner.take(entry, "asked for")
    return replace(planner.plan(None), by_name=True)


def plan_prune(survey: Survey, rule: Rule, keep: Collection[str] = ()) -> Plan:
    """Least recently used goes first. `keep` has the names of items to spare whatever the rule says."""
    planner = _Planner(survey, Borrowed(rule.borrowed), keep)
    for leftover, size in survey.leftovers:
        name = str(leftover.path.relative_to(survey.root))
        planner.offer(Item(Kind.LEFTOVER, name, size, size, leftover.what, leftover=leftover))
    oldest_first = sorted(survey.entries, key=lambda entry: (entry.last_accessed, entry.name))
    too_old = f"unused for over {format_age(rule.older_than or 0)}"
    for entry in oldest_first:
        if rule.older_than is not None and survey.now - entry.last_accessed > rule.older_than:
            planner.take(entry, too_old)
        elif rule.unreferenced and entry.kind is Kind.SNAPSHOT and not entry.borrowers:
            planner.take(entry, "no borrower")
        if rule.older_than is not None:
            planner.take_lfs(entry, survey.now - rule.older_than, too_old)
    return planner.plan(planner.make_room(oldest_first, rule))


class _Planner:
    def __init__(self, survey: Survey, borrowed: Borrowed, keep: Collection[str]) -> None:
        self._survey = survey
        self._borrowed = borrowed
        self._keep = keep
        self._removed: dict[str, Item] = {}
        self._spared: dict[str, Item] = {}
        self._size = self._size_before = survey.cache_bytes
        self._free = survey.free_bytes

    def plan(self, shortfall: str | None) -> Plan:
        removed, spared = tuple(self._removed.values()), tuple(self._spared.values())
        return Plan(self._survey.root, removed, spared, self._borrowed, self._size_before, shortfall)

    def offer(self, item: Item, obstacle: str | None = None) -> None:
        if obstacle := obstacle or ("kept by you" if item.name in self._keep else None):
            self._spared[item.name] = replace(item, freed_bytes=0, reason=obstacle)
            return
        # A mirror takes its LFS objects along, and a wider choice of them replaces a narrower.
        for name in (item.name, f"{item.name}/lfs"):
            if earlier := self._removed.pop(name, None):
                self._size += earlier.size_bytes
                self._free -= earlier.freed_bytes
        self._removed[item.name] = item
        self._size -= item.size_bytes
        self._free += item.freed_bytes

    def take(self, entry: Entry, reason: str, obstacle: str | None = None) -> None:
        item = Item(entry.kind, entry.name, entry.size_bytes, self._frees(entry), reason, entry)
        if f"{entry.name}/lfs" in self._keep:
            obstacle = "kept by you"
        self.offer(item, why_needed(entry, self._borrowed) or obstacle)

    def take_lfs(self, entry: Entry, unused_since: float, reason: str) -> None:
        """Workspaces have their own links to LFS objects, so being borrowed doesn't protect these."""
        objects = [found for found in self._survey.lfs.get(entry.name, ()) if found.last_used <= unused_since]
        if (
            not objects
            or entry.name in self._removed
            or entry.name in self._keep
            or why_needed(entry, Borrowed.FORCE)
        ):
            return
        size = sum(found.size for found in objects)
        freed = sum(found.size for found in objects if not found.linked)
        what = f"{count(len(objects), 'LFS object')}, {reason}"
        self.offer(Item(Kind.LFS, f"{entry.name}/lfs", size, freed, what, entry, unused_since=unused_since))

    def _frees(self, entry: Entry) -> int:
        linked = self._survey.linked.get(entry.name, 0)
        if self._borrowed is Borrowed.DETACH:
            linked = max(linked, self._survey.linked_if_detached.get(entry.name, 0))
        return max(entry.size_bytes - linked, 0)

    def make_room(self, oldest_first: list[Entry], rule: Rule) -> str | None:
        """Meet the size rules. Returns what stands in the way, if they can't be met."""
        max_size = self._size if rule.max_size is None else rule.max_size
        floor = rule.min_free.of(self._survey.disk_bytes) if rule.min_free else 0
        goal = self._survey.free_bytes + (rule.free_up or 0)
        min_free = max(floor, goal)
        now = self._survey.now
        for entry in oldest_first:
            too_big = self._size > max_size
            if not too_big and self._free >= min_free:
                return None
            if entry.name in self._removed:
                continue
            obstacle = None
            if entry.kind is Kind.SNAPSHOT and now - entry.last_accessed < SNAPSHOT_GRACE:
                obstacle = f"used in the last {format_age(SNAPSHOT_GRACE)}"
            elif not too_big and self._frees(entry) < min(entry.size_bytes // 2, min_free - self._free):
                obstacle = "mostly hard-linked elsewhere"
            reason = "over the size limit" if too_big else "least recently used"
            self.take(entry, reason, obstacle)
            self.take_lfs(entry, now, reason)
        misses = []
        if self._size > max_size:
            misses.append(
                f"The cache stays {format_size(self._size - max_size)} over {format_size(max_size)}."
            )
        if self._free < floor:
            misses.append(f"The disk stays {format_size(floor - self._free)} short of {rule.min_free} free.")
        if self._free < goal:
            misses.append(f"That is {format_size(goal - self._free)} less than was asked for.")
        return " ".join([*misses, describe_obstacles(self._spared.values())]) if misses else None


def describe_obstacles(spared: Iterable[Item]) -> str:
    sizes: Counter[str] = Counter()
    for item in spared:
        sizes[item.reason.partition(":")[0]] += item.size_bytes
    if not sizes:
        return "The cache has nothing else to give."
    return "In the way: " + ", ".join(f"{format_size(size)} {why}" for why, size in sizes.most_common()) + "."
