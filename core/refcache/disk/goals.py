"""Goals: how much has to go from each disk to meet a rule's size limits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from refcache.base.errors import InputError
from refcache.base.old_python import StrEnum
from refcache.base.units import format_size
from refcache.disk.disks import Disk
from refcache.disk.item import DiskItem, Expense
from refcache.disk.report import DiskReport
from refcache.disk.rule import Rule
from refcache.store.config import FreeSpace


class GoalKind(StrEnum):
    CACHE_SIZE = "max-size"
    FLOOR = "min-free"
    INODES = "inodes"
    FREE_UP = "free-up"


class Goal(NamedTuple):
    target: GoalKind
    disk: str
    amount: int  # what has to go

    def candidates_among(self, items: Iterable[DiskItem], report: DiskReport) -> list[DiskItem]:
        """The items whose removal helps this goal: those in the cache for `max-size`, and
        otherwise those on its disk.
        """
        if self.target is GoalKind.CACHE_SIZE:
            return [item for item in items if report.kinds[item.kind].in_cache]
        return [item for item in items if item.disk == self.disk]

    def describe_miss(self, missing: int, rule: Rule) -> str:
        size = format_size(missing)
        if self.target is GoalKind.CACHE_SIZE:
            return f"The cache stays {size} over {format_size(rule.max_size or 0)}."
        if self.target is GoalKind.FREE_UP:
            return f"That is {size} less than was asked for."
        short = f"{missing:,} inodes" if self.target is GoalKind.INODES else size
        return f"The disk {self.disk} stays {short} short of {rule.min_free} free."


def goals_of(report: DiskReport, rule: Rule) -> tuple[Goal, ...]:
    if rule.disk and all(disk.path != rule.disk for disk in report.disks):
        raise InputError(f"{rule.disk} is not the path of one of the report's disks.")
    return tuple(goal for goal in _amounts(report, rule) if goal.amount > 0)


def _amounts(report: DiskReport, rule: Rule) -> Iterator[Goal]:
    if rule.max_size is not None:
        yield Goal(GoalKind.CACHE_SIZE, report.cache_disk, report.cache_bytes - rule.max_size)
    if floor := rule.min_free:
        kinds = {name for name, kind in report.kinds.items() if rule.may_take(kind)}
        ours = {report.cache_disk, *(item.disk for item in report.items if item.kind in kinds)}
        for disk in report.disks:
            if disk.path in ({rule.disk} if rule.disk else ours):
                for target in (GoalKind.FLOOR, GoalKind.INODES):
                    yield Goal(target, disk.path, missing_for_floor(disk, floor, target))
    if rule.free_up:
        yield Goal(GoalKind.FREE_UP, rule.disk or fullest_disk(report, rule).path, rule.free_up)


def missing_for_floor(disk: Disk, floor: FreeSpace, target: GoalKind) -> int:
    """In bytes or in inodes. Negative if the disk has more free than that."""
    if target is GoalKind.INODES:
        return disk.inode_floor(floor) - disk.free_inodes
    return floor.of(disk.total_bytes) - disk.free_bytes


def fullest_disk(report: DiskReport, rule: Rule) -> Disk:
    """The fullest of the disks on which the rule may remove something."""
    kinds = {name for name, kind in report.kinds.items() if rule.may_take(kind)}
    items = (item for item in report.items if item.kind in kinds and item.expense is not Expense.GARBAGE)
    giving = {item.disk for item in items if not item.reason} or {report.cache_disk}
    return max((disk for disk in report.disks if disk.path in giving), key=lambda disk: disk.fullness)
