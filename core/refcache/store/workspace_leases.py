"""What a job writes down about its workspace: a small file for each checkout, and no size.

The file ends in `.leased` until the release renames it, which takes no space and keeps its owner. Its
owner is the user that a prune acts as, and its time is the last use.
"""

from __future__ import annotations

import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from refcache.base.errors import explain
from refcache.base.events import Work
from refcache.base.urls import digest
from refcache.store import locks
from refcache.store.directory import Store
from refcache.store.ledger import current_job
from refcache.system.deleting import DOOMED_PREFIX
from refcache.system.directory_identity import directory_identity
from refcache.system.files import Record, read_record, remove, replace_file, scan
from refcache.system.namespaces import view

LEASED, RELEASED = ".leased", ".released"
# What a record is of: a job's checkout, a whole job, or someone's own checkout.
CHECKOUT, JOB, OWN = "checkout", "job", "own"


def place_tag(path: Path, host: str | None = None) -> str:
    """Starts the name of every file that is about this workspace."""
    return digest(f"{os.uname().nodename if host is None else host}:{path}", 16)


def gate_path(store: Store, root: Path) -> Path:
    """A prune holds this lock from before it looks for leases until the workspace is empty."""
    return locks.lock_path(store, place_tag(root), "empty")


def start_job(store: Store, directory: Path, work: Work) -> None:
    """Lease a job workspace, given by its real path, until `end_job`."""
    _Lease(store, directory, directory, JOB).take(work)


def end_job(store: Store, directory: Path) -> None:
    """End every lease in a job workspace."""
    _release(store, directory, with_all_inside=True)


@contextmanager
def checking_out(store: Store, path: Path, *, for_a_job: bool, work: Work) -> Iterator[None]:
    """Lease the workspace of a checkout into the real path `path`. A failure ends the lease."""
    root = path
    if for_a_job and (named := os.environ.get("GITHUB_WORKSPACE")):
        github = Path(os.path.realpath(named))
        root = github if path.is_relative_to(github) else path
    lease = _Lease(store, root, path, CHECKOUT if for_a_job else OWN)
    earlier = read_record(lease.file.with_suffix(RELEASED)) or read_record(lease.file)
    try:
        lease.take(work)
        yield
    except BaseException:
        with suppress(OSError):
            # A mistyped command must not make a job workspace of a folder that it never touched.
            if all(earlier.get(key) == lease.record[key] for key in ("kind", "identity")):
                _mark(lease.file, RELEASED)
            else:
                lease.file.unlink()
        raise
    _add_identity(store, lease.file, lease.record)


def end_checkout(store: Store, path: Path) -> None:
    _release(store, path, with_all_inside=False)


class _Lease:
    def __init__(self, store: Store, root: Path, path: Path, kind: str) -> None:
        self._store, self._root, self._path = store, root, path
        which = digest(f"{view()}:{kind == JOB}:{path}", 12)
        self.file = store.workspaces / f"{place_tag(root)}.{which}{LEASED}"
        self.record: Record = {
            "workspace": str(root),
            "path": str(path),
            "kind": kind,
            "identity": _identity(root),
            "host": os.uname().nodename,
            "view": view(),
            "home": os.environ.get("HOME", ""),
            "job": current_job(),
            "lease_seconds": store.settings.lease_time,
        }

    def take(self, work: Work) -> None:
        self._record(work)
        # A prune that we waited for may have taken our record for the last job's.
        if self._wait_for_prunes(work) and not self.file.exists():
            self._record(work)
            self._wait_for_prunes(work)

    def _record(self, work: Work) -> None:
        released = self.file.with_suffix(RELEASED)
        try:
            self._store.make_dir(self._store.workspaces)
            _write(self._store, self.file, self.record)
            released.unlink(missing_ok=True)
        except OSError as error:
            try:
                _mark(released, LEASED)
            except OSError:
                work.warn(f"The workspace was not recorded. {explain(error)}")

    def _wait_for_prunes(self, work: Work) -> bool:
        """We write the lease and then look for a prune, and it does the reverse, so one sees the other."""
        store, met_one = self._store, False
        for folder in (self._path, *self._path.parents):
            if os.path.exists(gate := gate_path(store, folder)):
                timeout = max(store.settings.lock_timeout, locks.BRIEFLY)
                with locks.hold(store, gate, work, timeout=timeout, shared=True, holder=lambda: "a prune"):
                    _finish_killed_prune(folder)
                met_one = True
        return met_one


def _finish_killed_prune(folder: Path) -> None:
    with suppress(OSError):
        for item in scan(folder):
            if item.name.startswith(DOOMED_PREFIX):
                remove(item.path)


def _identity(root: Path) -> str:
    with suppress(OSError):
        return directory_identity(root, mark=True)
    return ""


def _write(store: Store, file: Path, record: Record) -> None:
    # Not shared like other records: only its owner may change what is deleted in that owner's name.
    replace_file(file, json.dumps(record).encode() + b"\n", 0o644, scratch=store.staging)


def _add_identity(store: Store, file: Path, record: Record) -> None:
    """For a directory that the job had yet to make when it took the lease."""
    with suppress(OSError):
        if not record.get("identity") and file.lstat().st_uid == os.geteuid():
            _write(store, file, record | {"identity": _identity(Path(record["workspace"]))})


def _mark(file: Path, suffix: str) -> None:
    with suppress(PermissionError):
        os.utime(file, (time.time(),) * 2, follow_symlinks=False)
    file.rename(file.with_suffix(suffix))


def _release(store: Store, directory: Path, *, with_all_inside: bool) -> None:
    for file in (Path(item.path) for item in scan(store.workspaces) if item.name.endswith(LEASED)):
        record = read_record(file)
        path, root = (Path(str(record.get(key))) for key in ("path", "workspace"))
        named = path == directory and record.get("kind") != JOB
        if not (path.is_relative_to(directory) if with_all_inside else named):
            continue
        same_view = (record.get("host"), record.get("view")) == (os.uname().nodename, view())
        with suppress(FileNotFoundError, ValueError):
            if same_view and record.get("kind") == JOB and not file.lstat().st_mode & 0o022:
                _add_identity(store, file, record)
            if same_view or record.get("identity") == (directory_identity(root) or None):
                _mark(file, RELEASED)
