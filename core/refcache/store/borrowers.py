"""Directories that depend on an entry, and their leases."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from refcache.store.disk import Store
from refcache.store.files import Record, read_record, scan
from refcache.store.ledger import current_job
from refcache.units import DAY, format_time, parse_time
from refcache.urls import digest

_UNCHECKED_LIFETIME = 30 * DAY


class Borrower(NamedTuple):
    path: Path
    workspace: Path  # the top of the checkout; differs from `path` for a submodule
    git_dir: Path | None  # None for the borrower of a snapshot
    job: str
    host: str
    since: float
    lease_until: float | None  # None once the lease is released or has run out
    checked: bool  # False if it can't be seen from here
    record: Path


@cache
def _view() -> str:
    """Tells apart containers that share a host name but not their mounts."""
    try:
        return os.readlink("/proc/self/ns/mnt")
    except OSError:
        return ""


def _workspace_tag(workspace: Path) -> str:
    return digest(f"{os.uname().nodename}:{workspace}", 12)


def _record_path(store: Store, entry: str, path: Path, workspace: Path) -> Path:
    return store.borrowers / f"{digest(entry, 12)}-{_workspace_tag(workspace)}-{digest(str(path), 12)}.json"


def record_borrower(store: Store, entry: str, path: Path, workspace: Path, git_dir: Path | None) -> None:
    """Call this under the entry's use lock, before borrowing. A git directory also takes a lease."""
    now = time.time()
    record = {
        "entry": entry,
        "path": str(path),
        "workspace": str(workspace),
        "git_dir": git_dir and str(git_dir),
        "job": current_job(),
        "host": os.uname().nodename,
        "view": _view(),
        "since": format_time(now),
        "lease_until": format_time(now + min(store.settings.lease_time, 3650 * DAY)) if git_dir else None,
    }
    store.write_record(_record_path(store, entry, path, workspace), record)


def end_leases(store: Store, workspace: Path, *, snapshots: bool = True) -> list[str]:
    """End the leases of a workspace and its submodules, and with `snapshots` drop its claims on those."""
    tag = f"-{_workspace_tag(workspace)}-"
    files = [Path(file.path) for file in scan(store.borrowers) if tag in file.name]
    files = [file for file in files if snapshots or read_record(file).get("git_dir")]
    return [entry for file in files if (entry := end_lease(store, file))]


def end_lease(store: Store, file: Path) -> str | None:
    """Returns the name of the entry that was claimed."""
    record = read_record(file)
    if not record:
        return None
    if not record.get("git_dir"):
        file.unlink(missing_ok=True)
    elif record.get("lease_until"):
        try:
            store.write_record(file, record | {"lease_until": None})
        except OSError:
            # A full disk is when prune most needs leases to end, and a rename takes no space.
            file.rename(file.with_suffix(".released"))
            return str(record.get("entry"))
    return str(record.get("entry"))


class Borrowers:
    """The borrower records as they are now, checked against the disk when asked for."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._files: dict[str, list[Path]] = {}
        for file in scan(store.borrowers):
            self._files.setdefault(file.name.partition("-")[0], []).append(Path(file.path))

    def of(self, entry: str) -> tuple[Borrower, ...]:
        if not self._files:
            return ()
        found = (self._check(entry, file) for file in self._files.get(digest(entry, 12), ()))
        # Oldest first, so that the latest record of a directory wins.
        ordered = sorted((borrower for borrower in found if borrower), key=lambda borrower: borrower.since)
        latest = {(borrower.host, borrower.path): borrower for borrower in ordered}
        return tuple(latest[place] for place in sorted(latest))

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
        seen = self._points_here(entry, record)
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
            host=str(record.get("host", "")),
            since=since,
            lease_until=lease_until if leased else None,
            checked=seen is True,
            record=file,
        )

    def _points_here(self, entry: str, record: Record) -> bool | None:
        """None if that can't be told from this host, container or user."""
        if record.get("host") != os.uname().nodename or not isinstance(record.get("path"), str):
            return None
        try:
            if not record.get("git_dir"):
                os.stat(record["path"])
                return True
            with open(f"{record['git_dir']}/objects/info/alternates", "rb", opener=_without_blocking) as file:
                if os.fsencode(f"/{entry}/objects") in (file.read(100_000) or b""):
                    return True
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError):
            return None
        return False if record.get("view") == _view() else None


def _without_blocking(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NONBLOCK)
