"""Making a borrowing workspace self-contained."""

from __future__ import annotations

import os
from pathlib import Path

from refcache.base.errors import BusyError, CacheError, InputError
from refcache.base.events import Work
from refcache.base.system.files import is_real_dir, remove, scan, walk_files
from refcache.base.system.sizes import measure
from refcache.store import locks
from refcache.store.borrowers import Borrower
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry
from refcache.store.layout import repository_key
from refcache.store.mirrors.health import unindexed_packs, visible_damage
from refcache.store.mirrors.packs import copy_objects


def detach(store: Store, entry: Entry, borrower: Borrower, work: Work) -> int:
    """Give a workspace its own links to a mirror's objects.

    Returns the bytes that had to be copied on the cache's disk.
    """
    if not borrower.git_dir or not borrower.checked:
        raise InputError(
            f"{borrower.path} can't be detached from here.",
            "It borrows a snapshot, or is on another host or in a container.",
        )
    if borrower.lease_until:
        raise BusyError(f"A job is running in {borrower.workspace}.", "Release it first.")
    objects = borrower.git_dir / "objects"
    # Follow no symlink: we may be root, and a job has written the workspace.
    if os.path.realpath(objects) != str(objects) or any(item.is_symlink() for item in scan(objects)):
        raise InputError(f"{objects} has a symlink in it, which refcache won't follow.")
    with (
        locks.using(store, repository_key(entry.repository), work),
        locks.directory(borrower.workspace, work, locks.BRIEFLY),
    ):
        _require_whole(entry)
        before = {file.path for file in walk_files(objects)}
        try:
            copy_objects(entry.path, borrower.git_dir)
        except BaseException:
            for file in walk_files(objects):
                if file.path not in before and (objects / "info/alternates").exists():
                    remove(file.path)
            raise
        added = [file.path for file in walk_files(objects) if file.path not in before]
        _give_to_owner(objects, added)
        borrower.record.unlink(missing_ok=True)
    return measure(*added).freeable if objects.stat().st_dev == store.root.stat().st_dev else 0


def _require_whole(mirror: Entry) -> None:
    os.stat(path := mirror.path)  # raises FileNotFoundError if the mirror has gone, which is not damage
    if damage := mirror.damage or visible_damage(path) or (unindexed_packs(path) and "an index is lost"):
        raise CacheError(
            f"The mirror of {mirror.url} is damaged: {damage}.", "Run `refcache doctor --repair` first."
        )


def _give_to_owner(objects: Path, added: list[str]) -> None:
    """If we are root, give the new files to the workspace's owner, so that the job can delete them."""
    owner = objects.stat()
    if os.geteuid() == 0:
        for path in {*added, *map(os.path.dirname, added)}:
            if is_real_dir(path) or os.lstat(path).st_nlink == 1:
                os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
