"""Why a job workspace that is idle may still not be emptied. The part before a colon names the kind."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from refcache.disk.workspaces.lease_records import Visit
from refcache.store.workspace_leases import OWN, place_tag
from refcache.system.files import owner_of
from refcache.system.users import JobUser
from refcache.system.walk import Walk

REPLACED = "not the directory that was recorded"
UNDELETABLE = "can't be deleted"


def what_it_holds(root: Path, cache: Path, visits: Sequence[Visit], own: Iterable[Path]) -> str | None:
    if cache.is_relative_to(root) or root.is_relative_to(cache):
        return f"holds the cache: {cache}"
    users = {JobUser(os.geteuid(), 0), *(visit.user for visit in visits if visit.user)}
    homes = {os.environ.get("HOME", ""), *(visit.home for visit in visits)}
    homes.update(account.pw_dir for user in users if (account := user.account))
    for home in sorted(filter(os.path.isabs, homes)):
        if Path(os.path.realpath(home)).is_relative_to(root):
            return f"holds a home directory: {home}"
    return next((f"holds someone's own checkout: {path}" for path in own if path.is_relative_to(root)), None)


def doubt_about_records(
    places: Iterable[Path], visits: Sequence[Visit], damaged: Collection[Path]
) -> str | None:
    """A record that can't be read could be a lease, or that of someone's own checkout."""
    tags = {place_tag(place) for place in places} if damaged else set()
    if file := next((file for file in damaged if file.name.partition(".")[0] in tags), None):
        return f"a damaged record: {file}"
    latest = next(visit for visit in reversed(visits) if visit.kind != OWN)
    if not latest.user:
        return f"a record that others can change: {latest.file}"
    if not latest.user.within_our_rights:
        return f"another user's: only {latest.user} or root may remove it"
    return None


def mount_inside(root: Path, mounts: Iterable[str]) -> str | None:
    return next((f"holds a mount: {point}" for point in sorted(mounts) if point.startswith(f"{root}/")), None)


def undeletable_folder(walk: Walk, user: JobUser) -> str | None:
    """Such as a step in a container leaves, as root. Its owner can always open a folder."""
    acting = user.uid if os.geteuid() == 0 else os.geteuid()
    foreign = [folder for uid, folders in walk.owners.items() if uid != acting for folder in folders]
    filled = [folder.location for folder in foreign if folder.files or folder.folders or folder.problem]

    def closed() -> list[str]:
        return [path for path in filled if not os.access(path, os.R_OK | os.W_OK | os.X_OK)][:1]

    if acting == 0 or not filled:
        return None
    found = user.run(closed) if os.geteuid() == 0 else closed()
    if not found or not os.path.lexists(found[0]):
        return None
    return f"{UNDELETABLE} by {JobUser(acting, 0)}: {found[0]} belongs to {owner_of(found[0])}"
