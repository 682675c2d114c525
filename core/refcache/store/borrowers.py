"""Borrowers: the directories that depend on an entry, such as a workspace that uses a mirror's objects.

Each has a record in the cache. While its job runs, the record also holds a lease.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from refcache.agents.this_job import current_job
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import Record, read_record, scan
from refcache.base.system.namespaces import namespace, on_host, view
from refcache.base.units import DAY, format_time, parse_time
from refcache.base.urls import digest
from refcache.store.checkout_state import read_state
from refcache.store.directory import Store

_UNCHECKED_LIFETIME = 30 * DAY
# Each container leaves a record that we can't check. Only the newest few count, because they are the last to
# expire and so already decide how long the entry stays.
_MOST_UNCHECKED = 20


class Borrower(NamedTuple):
    path: Path
    workspace: Path  # the top of the checkout; differs from `path` for a submodule
    git_dir: Path | None  # None for the borrower of a snapshot
    job: str
    host: str
    since: float
    lease_until: float | None  # None once the lease is released or has run out
    checked: bool  # False if this process can't see the directory to check it.
    record: Path

    @property
    def ends_with(self) -> Path | None:
        """The path whose removal ends the borrowing. None if the borrower can't be seen from here."""
        return (self.git_dir or self.path) if self.checked else None


def workspace_tag(workspace: Path) -> str:
    """The part of a record's file name that identifies its workspace.

    The same path in another container gets another tag.
    """
    return _tag_by_host(workspace) if on_host() else digest(f"{view()}:{_tag_by_host(workspace)}", 12)


def _tag_by_host(workspace: Path) -> str:
    return digest(f"{os.uname().nodename}:{workspace}", 12)


def _record_path(store: Store, entry: str, path: Path, workspace: Path) -> Path:
    return store.borrowers / f"{digest(entry, 12)}-{workspace_tag(workspace)}-{digest(str(path), 12)}.json"


def _whereabouts(workspace: Path) -> Record:
    node = os.uname().nodename
    return {
        # Release 0.1 keeps one record for each host and path, and must not drop another container's.
        "host": node if on_host() else f"{node}/{digest(view(), 6)}",
        "view": view(),
        "folder": _inode_of(workspace),
    }


def _inode_of(folder: Path) -> str:
    """The folder's device and inode, which are the same in every container that mounts it."""
    try:
        status = folder.stat()
    except (OSError, ValueError):
        return ""
    return f"{status.st_dev}:{status.st_ino}"


def record_borrower(store: Store, entry: str, path: Path, workspace: Path, git_dir: Path | None) -> None:
    """Record that `path` depends on an entry. With `git_dir`, this also takes a lease.

    Call it before borrowing, with the entry's use lock held.
    """
    now = time.time()
    record = {
        "entry": entry,
        "path": str(path),
        "workspace": str(workspace),
        "git_dir": git_dir and str(git_dir),
        "job": current_job(),
        **_whereabouts(workspace),
        "since": format_time(now),
        "lease_until": format_time(now + min(store.settings.lease_time, 3650 * DAY)) if git_dir else None,
    }
    store.write_record(_record_path(store, entry, path, workspace), record)


def _tagged(store: Store, tag: object) -> list[Path]:
    return [Path(file.path) for file in scan(store.borrowers) if f"-{tag}-" in file.name]


def _made_elsewhere(store: Store, workspace: Path) -> list[Path]:
    """The records of a checkout into this same directory, made in another container or by another path."""
    tag = read_state(workspace / ".git").get("tag")
    if tag in (None, workspace_tag(workspace)):
        return []
    return [file for file in _tagged(store, tag) if read_record(file).get("folder") == _inode_of(workspace)]


def take_over(store: Store, workspace: Path) -> None:
    """Rewrite an earlier container's records of this directory as ours, so that we can check them."""
    for file in _made_elsewhere(store, workspace):
        record = read_record(file)
        if record.get("workspace") == str(workspace):
            ours = _record_path(store, str(record.get("entry")), Path(str(record.get("path"))), workspace)
            store.write_record(ours, record | _whereabouts(workspace) | {"lease_until": None})
        file.unlink(missing_ok=True)


def records_of(store: Store, workspace: Path) -> list[Path]:
    """The records of this directory. One at the same path in another container doesn't count."""
    files = _tagged(store, workspace_tag(workspace)) + _made_elsewhere(store, workspace)
    if not on_host():
        released = _tagged(store, _tag_by_host(workspace))  # as release 0.1 names them
        files += (file for file in released if read_record(file).get("view") == namespace())
    return files


def end_leases(store: Store, workspace: Path, *, snapshots: bool = True) -> list[str]:
    """End the leases of a workspace and its submodules, and return the names of their entries.

    With `snapshots`, also drop the workspace's claims on snapshots.
    """
    files = [file for file in records_of(store, workspace) if snapshots or read_record(file).get("git_dir")]
    return [entry for file in files if (entry := end_lease(store, file))]


def end_lease(store: Store, file: Path) -> str | None:
    """End the lease in one record. Returns the name of its entry."""
    record = read_record(file)
    if not record:
        return None
    if not record.get("git_dir"):
        file.unlink(missing_ok=True)
    elif record.get("lease_until"):
        try:
            store.write_record(file, record | {"lease_until": None})
        except OSError:
            # On a full disk the record can't be rewritten, and that is when a prune needs leases to end. A
            # rename takes no space.
            file.rename(file.with_suffix(".released"))
            return str(record.get("entry"))
    return str(record.get("entry"))


class Borrowers:
    """The borrower records that exist now. Each is checked against the disk when it is requested."""

    def __init__(self, store: Store, skips: Callable[[str], bool] = lambda file: False) -> None:
        self._store = store
        self._files: dict[str, list[Path]] = {}
        for file in scan(store.borrowers):
            if not skips(file.path):
                self._files.setdefault(file.name.partition("-")[0], []).append(Path(file.path))

    def __bool__(self) -> bool:
        return bool(self._files)

    def of(self, entry: str) -> tuple[Borrower, ...]:
        if not self._files:
            return ()
        found = (self._check(entry, file) for file in self._files.get(digest(entry, 12), ()))
        # Oldest first, so that the latest record of a directory wins.
        ordered = sorted((borrower for borrower in found if borrower), key=lambda borrower: borrower.since)
        latest = {_place_of(borrower): borrower for borrower in ordered}
        unseen = [borrower for borrower in ordered if not (borrower.checked or borrower.lease_until)]
        surplus = {borrower.record for borrower in unseen[:-_MOST_UNCHECKED]}
        return tuple(latest[place] for place in sorted(latest) if latest[place].record not in surplus)

    def dangling(self, entry: str) -> list[Path]:
        """Records that no longer count. Delete them only while nobody uses the entry."""
        alive = {borrower.record for borrower in self.of(entry)}
        return [file for file in self._files.get(digest(entry, 12), ()) if file not in alive]

    def orphaned(self, entries: set[str]) -> list[Path]:
        """Records of entries that have gone."""
        tags = {digest(entry, 12) for entry in entries} if self._files else set()
        return [file for tag, files in self._files.items() if tag not in tags for file in files]

    def forget(self, entry: str) -> None:
        for file in self._files.get(digest(entry, 12), ()):
            file.unlink(missing_ok=True)

    def _check(self, entry: str, file: Path) -> Borrower | None:
        record = read_record(file)
        now = time.time()
        since = parse_time(record.get("since"))
        seen = _still_borrows(entry, file, record)
        if since is None:
            # A garbled record still says that someone borrows this entry.
            with suppress(OSError):
                since = file.stat().st_mtime
        if since is None or seen is False:
            return None
        lease_until = None if file.suffix == ".released" else parse_time(record.get("lease_until"))
        leased = lease_until is not None and lease_until > now
        if (
            seen is None
            and not leased
            and now - since > (self._store.settings.max_age or _UNCHECKED_LIFETIME)
        ):
            return None
        path = Path(str(record.get("path", "(unknown)")))
        return Borrower(
            path=path,
            workspace=Path(str(record.get("workspace", path))),
            git_dir=Path(str(record["git_dir"])) if record.get("git_dir") else None,
            job=str(record.get("job", "")),
            host=_host_of(record),
            since=since,
            lease_until=lease_until if leased else None,
            checked=seen is True,
            record=file,
        )


def _host_of(record: Record) -> str:
    return str(record.get("host", "")).partition("/")[0]


def _place_of(borrower: Borrower) -> tuple[str, Path, str]:
    return borrower.host, borrower.path, "".join(borrower.record.name.split("-")[1:2])


def _still_borrows(entry: str, file: Path, record: Record) -> bool | None:
    """Whether the directory still depends on the entry. None if this host, container or user can't tell."""
    if not isinstance(record.get("path"), str):
        return None
    same_host = _host_of(record) == os.uname().nodename
    same_view = same_host and record.get("view") == view()
    # A record from release 0.1 has no `folder`, so its host name is all that we can go by.
    if not (same_view or (_is_in_sight(file, record) if "folder" in record else same_host)):
        return None
    try:
        if not record.get("git_dir"):
            os.stat(record["path"])
            return True
        with open(f"{record['git_dir']}/objects/info/alternates", "rb", opener=_without_blocking) as lines:
            if os.fsencode(f"/{entry}/objects") in (lines.read(100_000) or b""):
                return True
    except (FileNotFoundError, NotADirectoryError):
        pass
    except (OSError, ValueError):
        return None
    return False if same_view else None


def _is_in_sight(file: Path, record: Record) -> bool:
    """Whether the path leads to the same directory here as in the container that recorded it."""
    workspace = Path(str(record.get("workspace")))
    if record["folder"] != _inode_of(workspace):
        return False
    # Inode numbers are reused, so also compare the tag that the checkout wrote into the directory.
    return not record.get("git_dir") or f"-{read_state(workspace / '.git').get('tag')}-" in file.name


def _without_blocking(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NONBLOCK)
