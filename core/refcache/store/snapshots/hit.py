"""Finding a snapshot and handing it out. Nothing here starts or imports git, so a hit is quick."""

from __future__ import annotations

import os
import time
from pathlib import Path

from refcache.base.errors import CacheError, InputError
from refcache.base.events import CacheUse, Work
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import is_real_dir, read_record, whole_number
from refcache.base.units import format_time
from refcache.base.urls import RepoUrl, digest
from refcache.store import ledger, locks
from refcache.store.directory import Store
from refcache.store.layout import (
    COMMIT_RECORD,
    checked_out_commit,
    looks_like_snapshot,
    recorded_commit,
    snapshot_group,
)


class SnapshotResult(NamedTuple):
    path: Path  # of the subdirectory, if one was asked for
    commit: str
    cache: CacheUse


class SnapshotRequest(NamedTuple):
    url: RepoUrl
    ref: str
    subdirectory: str
    borrower: Path | None

    @classmethod
    def checked(
        cls, url: RepoUrl, ref: str | None, subdirectory: str | None, borrower: str | Path | None
    ) -> SnapshotRequest:
        clean = os.path.normpath(subdirectory or ".")
        if os.path.isabs(clean) or clean.split("/")[0] in ("..", ".git") or "\0" in clean:
            raise InputError(f"The subdirectory '{subdirectory}' is not among the snapshot's files.")
        if borrower and not os.path.isdir(borrower):
            raise InputError(f"The borrower {borrower} is not a directory.", "Make it first.")
        place = Path(os.path.realpath(borrower)) if borrower else None
        return cls(url, ref or "", "" if clean == "." else clean, place)


def inside(folder: Path, subdirectory: str) -> Path:
    """The path of a snapshot's subdirectory.

    Raises InputError if it is missing, or leads out of the snapshot.
    """
    real = Path(os.path.realpath(folder / subdirectory))
    if not real.is_relative_to(folder):
        raise InputError(f"The subdirectory '{subdirectory}' leads out of the snapshot.")
    if not real.is_dir():
        raise InputError(f"That commit has no directory '{subdirectory}'.", "Check the path and the ref.")
    return folder / subdirectory


def _groups(url: RepoUrl) -> list[str]:
    """The folders that may hold the repository's snapshots.

    Ours comes first. OpenPackage's may differ, because it normalises fewer spellings of the URL.
    """
    theirs = url.text.lower().removesuffix(".git")
    if theirs.startswith("git@"):
        theirs = "https://" + theirs[4:].replace(":", "/", 1)
    return list(dict.fromkeys((snapshot_group(url), digest(theirs.removesuffix("/"), 12))))


def _names(group: Path, commit: str) -> list[Path]:
    return [group / commit[:length] for length in (7, 12, len(commit))]


def place_for(group: Path, commit: str) -> Path:
    """Where to build: the shortest name that holds neither another commit nor someone's files."""
    for folder in _names(group, commit):
        if not os.path.lexists(folder):
            return folder
        known = checked_out_commit(folder) or recorded_commit(read_record(folder / COMMIT_RECORD)) or ""
        if looks_like_snapshot(folder) and commit.startswith(known):
            return folder
    raise CacheError(f"{group / commit} is in the way, and is not a snapshot.", "Move it out of the cache.")


def reuse(store: Store, request: SnapshotRequest, commit: str, work: Work) -> SnapshotResult | None:
    """Hand out the cached snapshot of this commit, if there is a valid one."""
    for group in _groups(request.url):
        if not is_real_dir(store.root / group):
            continue
        with locks.using(store, group, work):
            for folder in _names(store.root / group, commit):
                recorded = recorded_commit(read_record(folder / COMMIT_RECORD))
                valid = recorded and commit.startswith(recorded) and checked_out_commit(folder) == commit
                if valid and is_real_dir(folder):
                    return hand_out(store, request, folder, commit, CacheUse.HIT, work)
    return None


def hand_out(
    store: Store, request: SnapshotRequest, folder: Path, commit: str, use: CacheUse, work: Work
) -> SnapshotResult:
    """Record the use of a snapshot, and return its path. Needs the use lock of the snapshot's group."""
    path = inside(folder, request.subdirectory)
    if request.borrower:
        from refcache.store.borrowers import record_borrower

        record_borrower(
            store, f"{folder.parent.name}/{folder.name}", request.borrower, request.borrower, None
        )
    if use is CacheUse.HIT:
        with ledger.editing(store, folder / COMMIT_RECORD, work) as record:
            record["lastAccessed"] = format_time(time.time())
            record["hits"] = (whole_number(record.get("hits")) or 0) + 1
    ledger.add_counts(store, work, **{use.value: 1})
    return SnapshotResult(path, commit, use)
