"""The items that a plan has so far, and what they add up to."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter

from refcache.base.old_python import SLOTS
from refcache.base.system.sizes import SharedFile
from refcache.disk.goals import Goal, GoalKind
from refcache.disk.item import DiskItem
from refcache.disk.plan import Item
from refcache.disk.report import DiskReport

# Before Python 3.12, reading an enum member from its class costs a function call, and these two are read for
# every item.
_CACHE_SIZE, _INODES = GoalKind.CACHE_SIZE, GoalKind.INODES


@dataclass(**SLOTS)
class Choice:
    item: DiskItem
    reason: str
    goal: Goal | None  # None if it goes whatever the sizes are
    size: int
    freeable: int  # without `shared`
    inodes: int
    shared: tuple[SharedFile, ...]
    needs: tuple[str, ...] = ()  # the items that have to go before it can
    unused_since: float | None = None
    goes_with: str | None = None
    # earlier choices of the item's parts or slices, which this one replaces
    displaced: tuple[Choice, ...] = ()
    turn: int = 0

    def least_towards(self, goal: Goal) -> int:
        if goal.target is _CACHE_SIZE:
            return self.size
        return self.inodes if goal.target is _INODES else self.freeable


class Selection:
    def __init__(self, report: DiskReport) -> None:
        self._kinds = report.kinds
        self.chosen: dict[str, Choice] = {}
        self.needed: Counter[str] = Counter()
        self._cache = self._turns = 0
        self._bytes = {disk.path: 0 for disk in report.disks}
        self._inodes = dict(self._bytes)
        self._names_gone: Counter[tuple[int, int]] = Counter()  # of hard-linked files

    def progress(self, goal: Goal) -> int:
        if goal.target is _CACHE_SIZE:
            return self._cache
        return (self._inodes if goal.target is _INODES else self._bytes)[goal.disk]

    def add(self, choice: Choice) -> None:
        for narrower in choice.displaced:
            self._count(self.chosen.pop(narrower.item.key), -1)
        self._turns += 1
        choice.turn = choice.turn or self._turns
        self.chosen[choice.item.key] = choice
        self._count(choice, 1)

    def drop(self, choice: Choice) -> None:
        self._count(self.chosen.pop(choice.item.key), -1)
        for narrower in choice.displaced:
            self.chosen[narrower.item.key] = narrower
            self._count(narrower, 1)

    def add_done(self, line: Item) -> None:
        """Count an item that has already been removed, with the bytes that it really freed."""
        item, before = line.subject, self._bytes[line.subject.disk]
        self._count(Choice(item, "", None, line.size_bytes, 0, item.inodes, item.shared), 1)
        self._bytes[item.disk] = before + line.freed_bytes

    def last_names(self, files: tuple[SharedFile, ...]) -> int:
        """The bytes of the hard-linked files that would be freed, because all their other names
        are chosen already.
        """
        return sum(
            file.size for file in files if self._names_gone[file.inode] + file.names_here >= file.names
        )

    def _count(self, choice: Choice, sign: int) -> None:
        item, freed = choice.item, choice.freeable
        for file in choice.shared:
            before = self._names_gone[file.inode]
            self._names_gone[file.inode] = after = before + sign * file.names_here
            if (before >= file.names) != (after >= file.names):
                freed += file.size
        for key in choice.needs:
            self.needed[key] += sign
        self._bytes[item.disk] += sign * freed
        self._inodes[item.disk] += sign * choice.inodes
        if self._kinds[item.kind].in_cache:
            self._cache += sign * choice.size

    def lines(self) -> Iterator[Item]:
        """The plan's lines, in order. A hard-linked file counts for the item that removes its last name."""
        choices = sorted(self.chosen.values(), key=attrgetter("turn"))
        left = Counter[tuple[int, int]]()
        for file in (file for choice in choices for file in choice.shared):
            left[file.inode] += file.names_here
        for choice in choices:
            item, freed = choice.item, choice.freeable
            for file in choice.shared:
                left[file.inode] -= file.names_here
                if not left[file.inode] and self._names_gone[file.inode] >= file.names:
                    freed += file.size
            kind, since = self._kinds[item.kind], choice.unused_since
            yield Item.of(item, kind, choice.size, freed, choice.reason, since, choice.goes_with, choice.goal)
