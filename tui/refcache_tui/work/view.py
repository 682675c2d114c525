"""All that the screens know of this machine at one moment."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from refcache import Disk, DiskReport, FreeSpace, Item, Repository, Stats

Sizes = Mapping[str, Mapping[str, int]]  # by disk, and then by kind


@dataclass(frozen=True)
class View:
    disks: tuple[Disk, ...] = ()  # the fullest first, and never older than a second
    report: DiskReport | None = None
    taken: Sizes = field(default_factory=dict)
    can_go: Sizes = field(default_factory=dict)  # what a rule could free
    floor: FreeSpace | None = None  # that Prune opens on
    looking: bool = True  # some kind has not answered yet
    unmeasured: int = 0  # items that are waiting for their turn
    undecided: int = 0  # those of them that might go, and have no current size
    repositories: tuple[Repository, ...] = ()
    stats: Stats | None = None
    loading: bool = True  # the repositories
    look_problem: str | None = None
    scan_problem: str | None = None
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
        return all(value is vars(other)[name] for name, value in vars(self).items() if name != "disks")

    def find(self, name: str) -> Repository | None:
        return next((found for found in self.repositories if found.repository == name), None)


def taken_by(report: DiskReport) -> Sizes:
    return {disk.path: report.bytes_by_kind(disk) for disk in report.disks}


def freed_by(lines: Iterable[Item]) -> Sizes:
    sizes: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for line in lines:
        sizes[line.subject.disk][line.subject.kind] += line.freed_bytes
    return dict(sizes)
