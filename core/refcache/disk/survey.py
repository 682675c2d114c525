"""Everything that a prune plan depends on, read from disk once so that planning needs no more."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from refcache.base.events import Work
from refcache.disk.leftovers import Leftover, find_leftovers
from refcache.disk.workspaces.guards import UNDELETABLE
from refcache.disk.workspaces.reader import WorkspaceReader
from refcache.disk.workspaces.workspace import Workspace
from refcache.entries.entry import Entry, Kind
from refcache.entries.reader import EntryReader
from refcache.mirrors.lfs import stored_objects
from refcache.mirrors.packs import object_files
from refcache.store.directory import Store
from refcache.store.layout import repository_key
from refcache.store.spares import Spare, list_spares
from refcache.system.files import scan
from refcache.system.mounts import mount_points
from refcache.system.sizes import SharedFile, disk_space, measure, measure_links


class LfsObject(NamedTuple):
    last_used: float
    size: int
    linked: bool


@dataclass(frozen=True)
class Survey:
    """A cache at one moment. Pass it to `plan_prune`."""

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

    def workspaces_of(self, repository: str) -> list[Workspace]:
        """The job workspaces within reach that hold a repository, given by the name that lists show."""
        reachable = (found for found in self.workspaces if found.identity and not found.own)
        return [found for found in reachable if repository in found.repositories]

    @property
    def cache_bytes(self) -> int:
        kept = sum(entry.size_bytes for entry in self.entries) + sum(
            spare.size_bytes for spare in self.spares
        )
        return kept + sum(size for _, size in self.leftovers)


def lfs_objects(mirror: str) -> dict[str, LfsObject]:
    found = {}
    for file in stored_objects(mirror):
        with suppress(FileNotFoundError):
            status = file.stat(follow_symlinks=False)
            found[file.path] = LfsObject(status.st_mtime, status.st_blocks * 512, status.st_nlink > 1)
    return found


def take_survey(store: Store, reader: EntryReader, workspaces: WorkspaceReader | None = None) -> Survey:
    """No workspace is walked. Without `workspaces`, none is looked at."""
    entries = list(reader.scan())
    interrupted = {note.name.partition(".")[0] for note in scan(store.activity)}
    suspects = []
    shared, linked_if_detached, lfs = {}, {}, {}
    for entry in entries:
        if entry.kind is not Kind.MIRROR:
            continue
        path = f"{store.root}/{entry.name}"
        if objects := lfs_objects(path):
            lfs[entry.name] = list(objects.values())
        has_links, has_debris = _glance_at_packs(path)
        if has_links or any(found.linked for found in objects.values()):
            shared[entry.name] = measure_links(path)[1]
        if has_debris or (interrupted and repository_key(entry.repository) in interrupted):
            suspects.append(entry)
        if _has_borrower_on_this_disk(entry):
            shared_lfs = sum(found.size for found in objects.values() if found.linked)
            linked_if_detached[entry.name] = measure(*object_files(entry.path)).allocated + shared_lfs
    leftovers = [
        (item, measure(item.path).allocated) for item in find_leftovers(store, reader.strays, suspects)
    ]
    return Survey(
        store.root,
        entries,
        leftovers,
        {name: sum(file.size for file in files) for name, files in shared.items()},
        linked_if_detached,
        lfs,
        *disk_space(store.root),
        time.time(),
        workspaces.scan(entries) if workspaces else (),
        shared,
        _in_lower_layer(store, entries),
        [spare for spare in list_spares(store) if all(spare.path != item.path for item, _ in leftovers)],
    )


def measure_workspaces(survey: Survey, reader: WorkspaceReader, work: Work) -> Survey:
    def may_go(workspace: Workspace) -> bool:
        return workspace.removable or str(workspace.obstacle).startswith(UNDELETABLE)

    return replace(survey, workspaces=reader.measure_those(survey.workspaces, may_go, work))


def _in_lower_layer(store: Store, entries: Sequence[Entry]) -> frozenset[str]:
    mounts = mount_points()
    kind = next((mounts[str(path)] for path in (store.root, *store.root.parents) if str(path) in mounts), "")
    return frozenset(entry.name for entry in entries if kind == "overlay" and store.is_immovable(entry.path))


def _glance_at_packs(mirror: str) -> tuple[bool, bool]:
    """Whether a mirror is worth a closer look for hard links, and for debris."""
    has_links = has_debris = False
    with suppress(OSError):
        for file in scan(f"{mirror}/objects/pack"):
            has_debris |= file.name.startswith(("tmp_", ".tmp-"))
            has_links |= file.name.endswith(".pack") and file.stat().st_nlink > 1
    return has_links, has_debris


def _has_borrower_on_this_disk(entry: Entry) -> bool:
    with suppress(OSError):
        return any(
            os.stat(borrower.path).st_dev == os.stat(entry.root).st_dev for borrower in entry.borrowers
        )
    return False
