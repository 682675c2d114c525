"""Why a workspace has to stay, beside the reasons that hold for any folder."""

from __future__ import annotations

import time
from collections.abc import Iterable, Sequence
from pathlib import Path

from refcache.base.reasons import Reason
from refcache.disk import guards
from refcache.disk.host import LocalHost
from refcache.disk.workspaces.checkouts import (
    has_unpushed_commits,
    last_git_activity,
    linked_worktrees,
    sources_of,
)
from refcache.disk.workspaces.directories import Directory
from refcache.disk.workspaces.finder import WorkspaceFinder
from refcache.store.workspace_leases import EMPTY, OWN, place_tag

_REPLACED = Reason.kept("not the directory that was recorded")


def why_workspace_is_needed(found: Directory, deeper: Iterable[str], host: LocalHost) -> Reason | None:
    """Return the reason why the workspace must stay, if there is one.

    `deeper` has the checkouts that a walk has found. Jobs are looked for in `host`, which may be newer than
    `found`.
    """
    finder = WorkspaceFinder.of(host)
    if not found.belongs_to_jobs:
        return Reason.kept("someone's own checkout" if found.own_records else "not known to be a job's")
    if job := finder.job_in(found) or found.lease or finder.directories.get(found.root, found).lease:
        return Reason.in_use(job)
    for sibling in finder.siblings_of(found):
        if process := host.references.process_in(sibling):
            return Reason.in_use(f"{process} in {sibling.name}")
    if not found.identity:
        return _REPLACED
    checkouts = [path for path in sorted({*found.checkouts, *map(Path, deeper)}) if (path / ".git").exists()]
    return (
        _git_at_work(found, checkouts, host)
        or _holds_someones(found, finder, host)
        or _needed_by_a_checkout(found, checkouts, finder)
        or _doubt_about_records(found, checkouts, host)
    )


def _git_at_work(found: Directory, checkouts: Sequence[Path], host: LocalHost) -> Reason | None:
    """Recent git activity in a checkout that is too deep for the finder to have seen."""
    active = last_git_activity(set(checkouts) - set(found.checkouts))
    is_recent = time.time() - active < host.settings.lease_time
    if found.records and not found.goes_whole and active > found.last_used and is_recent:
        return Reason.in_use("git has run there since the last release")
    return None


def _holds_someones(found: Directory, finder: WorkspaceFinder, host: LocalHost) -> Reason | None:
    root = found.root
    homes = [record.home for record in found.own_records if not found.agent]
    own = [
        *finder.records.own_checkouts,
        *(root for record in found.other_records if record.kind == OWN and not record.same_view),
    ]
    inside = next((path for path in own if path.is_relative_to(root)), None)
    return guards.holds_more_than_a_job(root, host, homes) or (
        Reason.kept("holds someone's own checkout", str(inside)) if inside else None
    )


def _needed_by_a_checkout(
    found: Directory, checkouts: Sequence[Path], finder: WorkspaceFinder
) -> Reason | None:
    root = found.root
    for worktree in (path for checkout in checkouts for path in linked_worktrees(checkout)):
        if not worktree.is_relative_to(root):
            return Reason.kept("a worktree elsewhere needs its repository", str(worktree))
    if others := finder.checkouts_that_need(root):
        return Reason.kept("another checkout needs its repository", str(others[0]))
    return None


def _doubt_about_records(found: Directory, checkouts: Sequence[Path], host: LocalHost) -> Reason | None:
    # A record that can't be read could be a lease, or could mark someone's own checkout.
    damaged = host.activity.damaged
    tags = {place_tag(place) for place in (found.root, found.workspace, *checkouts)} if damaged else set()
    if file := next((file for file in damaged if file.name.partition(".")[0] in tags), None):
        return Reason.kept("a damaged record", str(file))
    if not found.owner:
        return Reason.kept("a record that others can change", str(found.own_records[-1].file))
    if found.agent or EMPTY in found.origins:
        return None
    # Release 0.2 recorded any directory that a job named, even a person's own clone. So look for signs of
    # that.
    for checkout in checkouts:
        borrows = any(not source.is_relative_to(found.root) for source in sources_of(checkout))
        if any(linked_worktrees(checkout)) or (borrows and (checkout / ".git").is_file()):
            return Reason.kept("may be someone's own", f"{checkout} has or is a linked worktree")
        if (checkout / ".git").is_dir() and has_unpushed_commits(checkout, host.work):
            return Reason.kept("may be someone's own", f"{checkout} has commits that no remote has")
    return None
