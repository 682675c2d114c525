"""Deciding what to remove. Nothing here touches the disk."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from refcache.base.text import count
from refcache.base.units import MINUTE, format_age, format_size
from refcache.disk.leftovers import Leftover
from refcache.disk.plan import Item, Plan, Rule, describe_obstacles, why_needed
from refcache.disk.survey import Survey
from refcache.disk.workspaces.workspace import Workspace, WorkspaceState
from refcache.entries.entry import Entry, Kind
from refcache.store.config import Borrowed
from refcache.store.layout import repository_key
from refcache.store.spares import Spare
from refcache.system.sizes import SharedFile

# A snapshot has no lease, so whoever just asked for one may still be reading it.
SNAPSHOT_GRACE = 10 * MINUTE
_KEPT = "kept by you"


def plan_removal(
    survey: Survey, entries: Iterable[Entry], borrowed: Borrowed, workspaces: Iterable[Workspace] = ()
) -> Plan:
    planner = _Planner(survey, borrowed, ())
    for workspace in workspaces:
        planner.take_workspace(workspace, "asked for")
    for entry in entries:
        planner.take(entry, "asked for")
    return replace(planner.plan(None), by_name=True)


def plan_prune(survey: Survey, rule: Rule, keep: Collection[str] = ()) -> Plan:
    """Least recently used goes first. `keep` has the names of items to spare whatever the rule says."""
    planner = _Planner(survey, Borrowed(rule.borrowed), keep)
    for leftover, size in survey.leftovers:
        name = str(leftover.path.relative_to(survey.root))
        planner.offer(Item(Kind.LEFTOVER, name, size, size, leftover.what, leftover=leftover))
    entries = sorted(survey.entries, key=lambda entry: (entry.last_accessed, entry.name))
    workspaces = sorted(
        (
            found
            for found in survey.workspaces
            if rule.workspaces and found.state != WorkspaceState.UNREACHABLE
        ),
        key=lambda workspace: (workspace.last_accessed, workspace.name),
    )
    too_old = f"unused for over {format_age(rule.older_than or 0)}"
    for workspace in workspaces:
        if rule.older_than is not None and survey.now - workspace.last_accessed > rule.older_than:
            planner.take_workspace(workspace, too_old)
    for entry in entries:
        if rule.older_than is not None and survey.now - entry.last_accessed > rule.older_than:
            planner.take(entry, too_old)
        elif rule.unreferenced and entry.kind is Kind.SNAPSHOT and not entry.borrowers:
            planner.take(entry, "no borrower")
        if rule.older_than is not None:
            planner.take_lfs(entry, survey.now - rule.older_than, too_old)
    floor = rule.min_free.of(survey.disk_bytes) if rule.min_free else 0
    goal = survey.free_bytes + (rule.free_up or 0)
    planner.take_spares(rule.max_size, max(floor, goal))
    if rule.max_size is not None:
        planner.shrink_cache(rule.max_size, entries, workspaces)
    planner.free_disk(max(floor, goal), entries, workspaces)
    return planner.plan(planner.shortfall(rule, floor, goal))


class _Planner:
    def __init__(self, survey: Survey, borrowed: Borrowed, keep: Collection[str]) -> None:
        self._survey = survey
        self._borrowed = borrowed
        self._keep = keep
        self._removed: dict[str, Item] = {}
        self._spared: dict[str, Item] = {}
        self._emptied: list[Workspace] = []
        self._names_gone: Counter[tuple[int, int]] = Counter()  # of hard-linked files
        self._size = self._size_before = survey.cache_bytes
        self._free = survey.free_bytes
        self._guessing = self._provisional = False

    def plan(self, shortfall: str | None) -> Plan:
        removed, spared = tuple(self._removed.values()), tuple(self._spared.values())
        plan = Plan(self._survey.root, removed, spared, self._borrowed, self._size_before, shortfall)
        return replace(plan, provisional=self._provisional)

    def offer(self, item: Item, obstacle: str | None = None, shared: Iterable[SharedFile] = ()) -> None:
        if obstacle := obstacle or (_KEPT if item.name in self._keep else None):
            self._spared[item.name] = replace(item, freed_bytes=0, reason=obstacle)
            return
        # A mirror takes its LFS objects along, and a wider choice of them replaces a narrower.
        for name in () if item.workspace else (item.name, f"{item.name}/lfs"):
            if earlier := self._removed.pop(name, None):
                self._size += earlier.size_bytes
                self._free -= earlier.freed_bytes
        self._spared.pop(item.name, None)
        self._removed[item.name] = item
        for file in shared:
            self._names_gone[file.inode] += file.names_here
        if item.workspace:
            self._emptied.append(item.workspace)
        else:
            self._size -= item.size_bytes
        if not item.workspace or item.workspace.on_cache_disk:
            self._free += item.freed_bytes
            self._guessing |= bool(item.workspace and not item.workspace.measured)

    def take(self, entry: Entry, reason: str, obstacle: str | None = None) -> None:
        entry = _without(entry, self._emptied)
        item = Item(entry.kind, entry.name, entry.size_bytes, self._frees(entry), reason, entry)
        if f"{entry.name}/lfs" in self._keep:
            obstacle = _KEPT
        self.offer(
            item, why_needed(entry, self._borrowed) or obstacle, self._survey.shared.get(entry.name, ())
        )
        if self._survey.spares and entry.kind is Kind.MIRROR and entry.name in self._removed:
            for spare in self._survey.spares:
                if spare.key == repository_key(entry.repository):
                    self._take_spare(spare, "a spare pack of a mirror that goes")

    def take_spares(self, limit: int | None, wanted_free: int) -> None:
        """They only make jobs quicker, so they go before anything that a job would download again."""
        for spare in self._survey.spares:
            if self._free < wanted_free or (limit is not None and self._size > limit):
                self._take_spare(spare, "a spare pack, which only makes jobs quicker")

    def _take_spare(self, spare: Spare, what: str) -> None:
        name, size = str(spare.path.relative_to(self._survey.root)), spare.size_bytes
        self.offer(Item(Kind.LEFTOVER, name, size, size, what, leftover=Leftover(spare.path, what)))

    def take_workspace(
        self, workspace: Workspace, reason: str, obstacle: str | None = None, goes_with: str | None = None
    ) -> None:
        if workspace.name not in self._removed:
            freed = workspace.freeable_bytes + self._last_names(workspace.shared_files)
            item = Item(Kind.WORKSPACE, workspace.name, workspace.size_bytes, freed, reason)
            item = replace(item, workspace=workspace, goes_with=goes_with)
            self.offer(item, workspace.obstacle or obstacle, workspace.shared_files)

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

    def _last_names(self, files: Iterable[SharedFile]) -> int:
        """The bytes of those files whose other names the plan removes already."""
        return sum(
            file.size for file in files if self._names_gone[file.inode] + file.names_here >= file.names
        )

    def _frees(self, entry: Entry) -> int:
        if entry.name in self._survey.in_lower_layer:
            return 0
        linked = self._survey.linked.get(entry.name, 0)
        linked -= self._last_names(self._survey.shared.get(entry.name, ()))
        if self._borrowed is Borrowed.DETACH and entry.borrowers:
            linked = max(linked, self._survey.linked_if_detached.get(entry.name, 0))
        return max(entry.size_bytes - linked, 0)

    def shrink_cache(self, limit: int, entries: Sequence[Entry], workspaces: Sequence[Workspace]) -> None:
        willing = [found for found in workspaces if found.removable and found.name not in self._keep]
        for entry in entries:
            if self._size <= limit:
                return
            if entry.name in self._removed:
                continue
            if entry.kind is Kind.MIRROR and entry.borrowers:
                self._take_along(
                    entry, [found for found in willing if any(map(found.holds, entry.borrowers))]
                )
            self.take(entry, "over the size limit", self._too_fresh(entry))
            self.take_lfs(entry, self._survey.now, "over the size limit")

    def _take_along(self, mirror: Entry, workspaces: Sequence[Workspace]) -> None:
        """Only if that lets the mirror go: emptying them does nothing for the cache's size."""
        kept = mirror.name in self._keep or f"{mirror.name}/lfs" in self._keep
        if not kept and not why_needed(_without(mirror, workspaces), self._borrowed):
            for workspace in workspaces:
                self.take_workspace(workspace, "its mirror goes", goes_with=mirror.name)

    def free_disk(self, wanted: int, entries: Sequence[Entry], workspaces: Sequence[Workspace]) -> None:
        if self._free >= wanted:
            return
        for found in _oldest_first(entries, workspaces):
            self._provisional = self._guessing and self._free < wanted
            if self._free >= wanted or self._provisional:
                return
            if isinstance(found, Workspace):
                obstacle = None if found.on_cache_disk else "on another disk"
                self.take_workspace(found, "least recently used", obstacle)
            elif found.name not in self._removed:
                obstacle = self._too_fresh(found) or self._frees_too_little(found, wanted - self._free)
                self.take(found, "least recently used", obstacle)
                self.take_lfs(found, self._survey.now, "least recently used")
        self._provisional = self._guessing and self._free < wanted

    def _too_fresh(self, entry: Entry) -> str | None:
        if entry.kind is Kind.SNAPSHOT and self._survey.now - entry.last_accessed < SNAPSHOT_GRACE:
            return f"used in the last {format_age(SNAPSHOT_GRACE)}"
        return None

    def _frees_too_little(self, entry: Entry, missing: int) -> str | None:
        entry, enough = _without(entry, self._emptied), min(entry.size_bytes // 2, missing)
        if self._frees(entry) >= enough:
            return None
        if entry.name in self._survey.in_lower_layer:
            return "part of the image: removing it frees nothing"
        if self._frees(replace(entry, borrowers=())) >= enough:
            return "detaching frees little: its workspaces would keep the objects"
        return "mostly hard-linked elsewhere"

    def shortfall(self, rule: Rule, floor: int, goal: int) -> str | None:
        """What stands in the way, if the size rules can't be met."""
        misses = []
        if rule.max_size is not None and self._size > rule.max_size:
            over = format_size(self._size - rule.max_size)
            misses.append(f"The cache stays {over} over {format_size(rule.max_size)}.")
        if self._free < floor and not self._provisional:
            misses.append(f"The disk stays {format_size(floor - self._free)} short of {rule.min_free} free.")
        if self._free < goal and not self._provisional:
            misses.append(f"That is {format_size(goal - self._free)} less than was asked for.")
        return " ".join([*misses, describe_obstacles(self._spared.values())]) if misses else None


def _without(entry: Entry, emptied: Sequence[Workspace]) -> Entry:
    """An entry as it will be once these workspaces are empty."""
    if not (entry.borrowers and emptied):
        return entry
    left = tuple(b for b in entry.borrowers if not any(workspace.holds(b) for workspace in emptied))
    return replace(entry, borrowers=left)


def _oldest_first(entries: Sequence[Entry], workspaces: Sequence[Workspace]) -> list[Entry | Workspace]:
    """A mirror comes after the last workspace that may go and has its repository."""
    needed_until = {
        name: found.last_accessed for found in workspaces if found.removable for name in found.repositories
    }

    def turn(found: Entry | Workspace) -> float:
        if isinstance(found, Entry) and found.kind is Kind.MIRROR:
            return max(found.last_accessed, needed_until.get(found.repository, 0))
        return found.last_accessed

    both: list[Entry | Workspace] = [*workspaces, *entries]
    return sorted(both, key=turn)
