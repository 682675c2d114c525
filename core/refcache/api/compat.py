"""The classes and functions that earlier releases export, and that refcache itself no longer uses.

Each only converts to or from today's DiskReport, Plan and AgentStatus. Nothing below `Cache` imports this
module.
"""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from refcache.api.agent_status import agent_statuses
from refcache.api.reports.log import log_stamp
from refcache.api.reports.stats import Stats, summarize
from refcache.base.errors import InputError
from refcache.base.events import CancelToken, Work
from refcache.base.reasons import Reason
from refcache.base.system.folder_tree import Folder, files_in, folder_tree
from refcache.base.system.sizes import SharedFile
from refcache.disk.disks import Disk
from refcache.disk.entry_kind import EntryKind
from refcache.disk.host import LocalHost
from refcache.disk.item import PINNED, DiskItem, Expense
from refcache.disk.kinds import KINDS
from refcache.disk.kinds.workspace import Workspaces
from refcache.disk.leftovers import Leftover
from refcache.disk.plan import Item, Plan
from refcache.disk.planner import plan_by_name, plan_by_rule
from refcache.disk.recorded_sizes import RecordedSizes
from refcache.disk.report import DiskReport
from refcache.disk.rule import Rule
from refcache.disk.survey import measure_items, take_report
from refcache.disk.workspaces.listing import list_workspaces, measure_workspace
from refcache.disk.workspaces.workspace import Workspace, WorkspaceState
from refcache.store.config import Borrowed
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry
from refcache.store.entries.reader import EntryReader, change_stamp
from refcache.store.spares import Spare

_WORKSPACES = Workspaces()


class LfsObject(NamedTuple):
    last_used: float
    size: int
    linked: bool


@dataclass(frozen=True)
class Survey:
    """A cache and its workspaces at one moment. Pass it to `plan_prune`."""

    root: Path
    entries: Sequence[Entry]
    leftovers: Sequence[tuple[Leftover, int]]
    linked: dict[str, int]  # by entry: bytes that have hard links elsewhere
    linked_if_detached: dict[str, int]
    lfs: dict[str, list[LfsObject]]
    disk_bytes: int
    free_bytes: int
    now: float
    workspaces: Sequence[Workspace] = ()
    shared: dict[str, list[SharedFile]] = field(default_factory=dict)  # by entry: the files of `linked`
    in_lower_layer: frozenset[str] = frozenset()  # entries that came with a container's image
    spares: Sequence[Spare] = ()
    report: DiskReport | None = field(default=None, repr=False, compare=False)

    def workspaces_of(self, repository: str) -> list[Workspace]:
        """The reachable job workspaces that hold a repository. Give the name that lists show."""
        reachable = (found for found in self.workspaces if found.identity and not found.own)
        return [found for found in reachable if repository in found.repositories]

    @property
    def cache_bytes(self) -> int:
        return _report_of(self).cache_bytes


def take_survey(host: LocalHost, *, measure: bool = False) -> Survey:
    report = take_report(host, Rule(workspaces=True).may_take)
    if measure:
        outside = [item for item in report.items if not (KINDS[item.kind].in_cache or item.reason)]
        report = report.with_items(measure_items(outside, host))
    disk, inside = report.disk(report.cache_disk), [i for i in report.items if KINDS[i.kind].in_cache]
    loose = [(item, item.detail) for item in inside if isinstance(item.detail, Leftover)]
    shared: dict[str, list[SharedFile]] = {}
    for item in (item for item in inside if item.shared):
        shared.setdefault(item.part_of or item.key, []).extend(item.shared)
    return Survey(
        report.root,
        host.entries,
        [(leftover, item.size_bytes) for item, leftover in loose if item.expense is Expense.GARBAGE],
        {name: sum(file.size for file in files) for name, files in shared.items()},
        {item.key: item.detached_bytes for item in inside if item.detached_bytes},
        {
            item.part_of: [LfsObject(used, size, not freeable) for used, size, freeable in item.slices]
            for item in inside
            if item.slices and item.part_of
        },
        disk.total_bytes,
        disk.free_bytes,
        report.now,
        list_workspaces(host),
        shared,
        frozenset(item.key for item in inside if item.frees_little),
        [
            Spare(i.last_accessed, spare.path, i.size_bytes)
            for i, spare in loose
            if i.expense is Expense.NOTHING
        ],
        report,
    )


def _report_of(survey: Survey | DiskReport) -> DiskReport:
    """The DiskReport for a survey.

    A program may have built the survey itself, or changed its lists and figures.
    """
    if isinstance(survey, DiskReport):
        return survey
    nowhere = Disk("", survey.disk_bytes, 0, survey.free_bytes)
    report = survey.report or DiskReport(survey.root, "", (nowhere,), (), KINDS, survey.now)
    # Programs that plan from a survey know only whole workspaces.
    given = [replace(item, inner=None) for item in _items_for(report, survey.entries, survey.workspaces)]
    keys = {item.key for item in given}
    rest = [
        item
        for item in report.items
        if item.part_of in keys
        or (not isinstance(KINDS[item.kind], (EntryKind, Workspaces)) and not item.slices)
    ]
    ours = replace(
        report.disk(report.cache_disk), total_bytes=survey.disk_bytes, free_bytes=survey.free_bytes
    )
    disks = (ours if disk.path == ours.path else disk for disk in report.disks)
    return replace(report, disks=tuple(disks), items=(*given, *rest), now=survey.now)


def _items_for(
    report: DiskReport, entries: Iterable[Entry], workspaces: Iterable[Workspace]
) -> list[DiskItem]:
    known, disk = {item.key: item for item in report.items}, report.cache_disk
    items = []
    for each in (each for each in workspaces if each.state is not WorkspaceState.UNREACHABLE):
        summary, _, detail = (each.obstacle or "").partition(": ")
        items.append(
            known.get(each.name)
            or DiskItem(
                kind=_WORKSPACES.name,
                key=each.name,
                name=each.name,
                disk=disk,
                path=each.path,
                size_bytes=each.size_bytes,
                freeable_bytes=each.freeable_bytes,
                last_accessed=each.last_accessed,
                reason=Reason.kept(summary, detail) if each.obstacle else None,
                measured=each.measured,
                repositories=each.repositories,
                detail=each,
            )
        )
    for entry in entries:
        kind = KINDS[entry.kind]
        assert isinstance(kind, EntryKind)
        item = known.get(entry.name)
        if not item or item.detail != entry:
            item = kind.item_of(entry, disk)
        items.append(replace(item, reason=PINNED) if entry.pinned else item)
    return items


def plan_prune(survey: Survey | DiskReport, rule: Rule, keep: Collection[str] = ()) -> Plan:
    """Plan a prune, least recently used items first. Items whose keys are in `keep` are never removed."""
    return plan_by_rule(_report_of(survey), rule, keep)


def plan_removal(
    survey: Survey, entries: Iterable[Entry], borrowed: Borrowed, workspaces: Iterable[Workspace] = ()
) -> Plan:
    report, workspaces = _report_of(survey), list(workspaces)
    known = {item.key: item for item in report.items}
    named = [known.get(item.key, item) for item in _items_for(report, entries, workspaces)]
    return plan_by_name(report, named, Borrowed(borrowed))


def with_subjects(plan: Plan, host: LocalHost) -> Plan:
    """Fill in each line's `subject`. It is missing if a program built the plan itself."""

    def completed(line: Item) -> Item:
        report = take_report(host, lambda kind: kind.name == line.kind or kind.released_name == line.kind)
        known = [item for item in report.items if item.key == line.name]
        made = _items_for(report, filter(None, [line.entry]), filter(None, [line.workspace]))
        if not (known or made):
            raise InputError(f"The plan names {line.name}, which is not an item.")
        subject, given = (known or made)[0], line.entry or line.workspace
        return replace(
            line, subject=replace(subject, last_accessed=given.last_accessed) if given else subject
        )

    return replace(
        plan, removed=tuple(line if line.subject.kind else completed(line) for line in plan.removed)
    )


@dataclass(frozen=True)
class Share:
    count: int
    size_bytes: int
    reclaimable_bytes: int  # what the disk would gain, with no borrower harmed


@dataclass(frozen=True)
class DiskUsage:
    """Workspaces on other disks are left out."""

    mirrors: Share
    snapshots: Share
    workspaces: Share
    leftovers: Share  # with the spares
    other_bytes: int  # other files, and what the file system keeps for itself
    free_bytes: int
    disk_bytes: int

    @property
    def reclaimable_bytes(self) -> int:
        shares = (self.mirrors, self.snapshots, self.workspaces, self.leftovers)
        return sum(share.reclaimable_bytes for share in shares)


def disk_usage(survey: Survey) -> DiskUsage:
    report = _report_of(survey)
    items = [item for item in report.items if item.disk == report.cache_disk]
    whole = replace(report, items=tuple(item for item in report.items if item.expense is not Expense.NOTHING))
    freed = Counter({"spare": sum(spare.size_bytes for spare in survey.spares)})
    for line in plan_by_rule(whole, Rule(older_than=0, workspaces=True)).removed:
        freed[line.subject.kind] += line.freed_bytes if line.subject.disk == report.cache_disk else 0

    def share(*kinds: str) -> Share:
        found = [item for item in items if item.kind in kinds]
        number = sum(not item.slices for item in found)
        return Share(number, sum(item.size_bytes for item in found), sum(freed[kind] for kind in kinds))

    other = max(survey.disk_bytes - survey.free_bytes - sum(item.own_bytes for item in items), 0)
    shares = share("mirror", "shallow", "lfs"), share("snapshot"), share("workspace", "remains")
    return DiskUsage(*shares, share("leftover", "spare"), other, survey.free_bytes, survey.disk_bytes)


@dataclass(frozen=True)
class RunnerStatus:
    path: Path
    name: str
    is_set_up: bool
    problem: str | None  # why its jobs don't use this cache, with the cure
    notice: str | None = None  # advice for a runner whose jobs already use the cache
    needs_restart: bool = False

    @property
    def summary(self) -> str:
        state = self.problem or self.notice or "is set up, and its fetches use this cache."
        return f"The runner {self.name} {state}"


def runner_statuses(host: LocalHost) -> list[RunnerStatus]:
    runners = (status for status in agent_statuses(host) if status.kind == "github")
    return [RunnerStatus(r.path, r.name, r.is_set_up, r.problem, r.notice, r.needs_restart) for r in runners]


class Watch:
    """Release 0.2's live view of a cache.

    It reads again only what has changed. Its methods may raise OSError.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._entries, self._sizes = EntryReader(store, remember=True), RecordedSizes(store)
        self._stamp: object = None
        # Deleting a directory by hand doesn't change the cache's stamp, so we check these paths too.
        self._borrowing: list[Path] = []
        self._listed: list[Path] = []
        self._problems: list[str] = []

    def _host(self, cancel: CancelToken | None = None) -> LocalHost:
        return LocalHost(self._store, Work(None, cancel), self._sizes)

    def changed(self) -> bool:
        """Whether refcache has changed anything since the last scan began, or a workspace has gone."""
        gone = not all(map(os.path.lexists, (*self._borrowing, *self._listed)))
        return gone or change_stamp(self._store) != self._stamp

    def scan(self) -> Iterator[Entry]:
        """Entries as they are read. Those with no recorded size come with `measured` False."""
        self._stamp = change_stamp(self._store)
        self._store.reload_settings()
        self._listed = list(filter(os.path.lexists, self._listed))
        borrowing: list[Path] = []
        for entry in self._entries.scan(measure_missing=False):
            borrowing += (b.ends_with for b in entry.borrowers if b.ends_with)
            yield entry
        self._borrowing = borrowing

    def measure(self, entry: Entry) -> Entry:
        return self._entries.measure(entry)

    def workspaces(self) -> list[Workspace]:
        """List the workspaces with their recorded sizes, without measuring any."""
        found = list_workspaces(host := self._host())
        self._problems = list(host.problems)
        self._listed = [workspace.path for workspace in found if workspace.identity]
        return found

    def measure_workspace(self, workspace: Workspace, cancel: CancelToken | None = None) -> Workspace:
        return measure_workspace(workspace, self._host(cancel))

    def explore(self, workspace: Workspace, cancel: CancelToken | None = None) -> Folder:
        """Measure a workspace folder by folder, and record its total size."""
        if not workspace.identity:
            raise InputError(f"{workspace.path} can't be explored: {workspace.obstacle}.")
        self.measure_workspace(workspace, cancel)
        return folder_tree(workspace.path, Work(None, cancel))

    def files_in(self, folder: Folder) -> list[tuple[str, int]]:
        return [(name, size) for name, size, _ in files_in(folder)]

    def stats(self, entries: Sequence[Entry], workspaces: Sequence[Workspace] = ()) -> Stats:
        return summarize(self._store, entries, workspaces)

    def survey(self) -> Survey:
        return take_survey(self._host())

    def runners(self) -> list[RunnerStatus]:
        """The GitHub runners on this machine, and whether each uses this cache."""
        return runner_statuses(self._host())

    def log_stamp(self) -> object:
        """A value that changes whenever the history grows."""
        return log_stamp(self._store)

    @property
    def setting_problems(self) -> list[str]:
        return self._store.setting_problems

    @property
    def workspace_problems(self) -> list[str]:
        return self._problems
