"""Emptying one job workspace, unless anything at all speaks against it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from refcache.base.events import Work
from refcache.disk.plan import USED_SINCE, Item, Plan, SparedError, why_needed
from refcache.disk.workspaces import guards
from refcache.disk.workspaces.emptying import delete_emptied, empty, opened, raise_if_any
from refcache.disk.workspaces.reader import WorkspaceReader
from refcache.disk.workspaces.workspace import Workspace
from refcache.entries.reader import EntryReader
from refcache.store import locks
from refcache.store.config import Borrowed
from refcache.store.directory import Store
from refcache.store.workspace_leases import gate_path, place_tag
from refcache.system.directory_identity import directory_identity, identity_of
from refcache.system.files import unique_name
from refcache.system.users import JobUser
from refcache.system.walk import Walk


def remove_workspace(store: Store, item: Item, planned: Workspace, plan: Plan, work: Work) -> Item:
    root, key = planned.path, place_tag(planned.path)
    if not planned.identity or directory_identity(root) != planned.identity:
        raise SparedError(guards.REPLACED if os.path.lexists(root) else "already gone")
    # Before the locks, since a walk may take long and jobs shouldn't wait for it.
    walk = Walk(root, work)
    bin_path = store.emptied / f"{key}.{unique_name()}"
    with locks.hold(
        store, locks.lock_path(store, key, "write"), work, timeout=0, holder=lambda: "another prune"
    ):
        with _keeping_jobs_out(store, planned, work) as gate, opened(root) as folder:
            workspace, user = _recheck(store, planned, walk, identity_of(folder))
            _require_still_wanted(store, item, workspace, plan)
            loans = [
                b for m in EntryReader(store).borrowed_mirrors() for b in m.borrowers if workspace.holds(b)
            ]
            problems = empty(store, user, folder, gate, bin_path.name, work)
            if not problems:
                size_file = WorkspaceReader(store).sizes.file_of(workspace)
                for record in (*workspace.records, size_file, *(borrower.record for borrower in loans)):
                    record.unlink(missing_ok=True)
        delete_emptied(bin_path, work)
    raise_if_any(problems, root)
    return replace(item, size_bytes=walk.top.size_bytes, freed_bytes=walk.freeable_bytes)


@contextmanager
def _keeping_jobs_out(store: Store, workspace: Workspace, work: Work) -> Iterator[int]:
    with ExitStack() as stack:
        gate = gate_path(store, workspace.path)
        lock = stack.enter_context(
            locks.hold(store, gate, work, timeout=locks.BRIEFLY, holder=lambda: "a job")
        )
        # A checkout by release 0.1, or one without the cache, knows only these.
        for folder in sorted({workspace.path, *workspace.checkouts}):
            with suppress(FileNotFoundError):
                stack.enter_context(locks.directory(folder, work, locks.BRIEFLY))
        yield lock


def _recheck(store: Store, planned: Workspace, walk: Walk, identity: str) -> tuple[Workspace, JobUser]:
    reader = WorkspaceReader(store)
    workspace = reader.look_closely(planned.path, EntryReader(store).borrowed_mirrors(), walk)
    if workspace is None:
        raise SparedError("already gone")
    if workspace.obstacle or not workspace.user or workspace.identity != identity:
        raise SparedError(workspace.obstacle or guards.REPLACED)
    if obstacle := guards.mount_inside(workspace.path, walk.mounts):
        raise SparedError(obstacle)
    if obstacle := guards.undeletable_folder(walk, workspace.user):
        reader.sizes.save(workspace, walk)  # so that later plans know
        raise SparedError(obstacle)
    return workspace, workspace.user


def _require_still_wanted(store: Store, item: Item, workspace: Workspace, plan: Plan) -> None:
    assert item.workspace
    try:
        recorded = max((file.lstat().st_mtime for file in workspace.records), default=0)
    except FileNotFoundError:
        raise SparedError(USED_SINCE) from None  # a job has just made a lease of it
    if not plan.by_name and recorded > item.workspace.last_accessed + 0.001:
        raise SparedError(USED_SINCE)
    mirror = item.goes_with and EntryReader(store).entry(item.goes_with)
    if mirror and (obstacle := why_needed(mirror, Borrowed.FORCE)):
        raise SparedError(f"its mirror stays: {obstacle}")
