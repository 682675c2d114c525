"""All that the screens know of this machine at one moment."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path

from refcache import Disk, DiskItem, DiskReport, FreeSpace, Item, Repository, Stats, Trend

Sizes = Mapping[str, Mapping[str, int]]  # by disk, and then by kind


@dataclass(frozen=True)
class View:
    disks: tuple[Disk, ...] = ()  # the fullest first, and never older than a second
    report: DiskReport | None = None
    taken: Sizes = field(default_factory=dict)
    can_go: Sizes = field(default_factory=dict)  # what a rule could free
    floor: FreeSpace | None = None  # the free space that each disk should have
    looking: bool = True  # some kind has not answered yet
    unmeasured: int = 0  # items that are waiting to be measured
    undecided: int = 0  # those of them that might go, and have no current size
    repositories: tuple[Repository, ...] = ()
    stats: Stats | None = None
    loading: bool = True  # The repositories have not been read yet.
    look_problem: str | None = None
    scan_problem: str | None = None
    trend: Trend = field(default_factory=Trend)
    found: Mapping[str, str] = field(default_factory=dict)  # the URLs of what jobs here build, by name
    policy_problem: str | None = None  # a policy is saved, and nothing enforces it

    @property
    def problem(self) -> str | None:
        return self.scan_problem or self.look_problem

    @property
    def settled(self) -> bool:
        return not (self.looking or self.unmeasured)

    @property
    def can_plan(self) -> bool:
        return not (self.looking or self.undecided)

    def differs_only_in_disks(self, other: View) -> bool:
        # By identity: comparing thousands of items would take longer than drawing them.
        names = (each.name for each in fields(self) if each.name != "disks")
        return all(getattr(self, name) is getattr(other, name) for name in names)

    @cached_property
    def by_path(self) -> dict[Path, DiskItem]:
        return {item.path: item for item in self._items if item.path and not item.part_of}

    @cached_property
    def workspaces(self) -> dict[str, list[DiskItem]]:
        """The workspaces that build each repository, most recently used first."""
        found = defaultdict(list)
        for item in sorted(self._items, key=lambda item: -item.last_accessed):
            if self.report and not self.report.kinds[item.kind].in_cache:
                for name in item.repositories:
                    found[name].append(item)
        return dict(found)

    @cached_property
    def inner_bytes(self) -> Counter[str]:
        """By kind, what could go from inside idle items, such as their build output."""
        sizes: Counter[str] = Counter()
        for item in self._items:
            if item.inner and item.inner.size_bytes and not item.reason:
                sizes[item.inner.kind] += item.inner.freeable_bytes
        return sizes

    @property
    def _items(self) -> tuple[DiskItem, ...]:
        return self.report.items if self.report else ()

    def find(self, name: str) -> Repository | None:
        return next((found for found in self.repositories if found.repository == name), None)


def taken_by(report: DiskReport) -> Sizes:
    return {disk.path: report.bytes_by_kind(disk) for disk in report.disks}


def freed_by(lines: Iterable[Item]) -> Sizes:
    sizes: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for line in lines:
        sizes[line.subject.disk][line.subject.kind] += line.freed_bytes
    return dict(sizes)
