"""Workspace leases: a small file for each checkout or job, which says that a workspace is in use.

The file's name ends in `.leased`, and the release renames it to `.released`. A rename works on a full disk,
and keeps the file's owner. That owner is the user whose rights a prune deletes with. The file's time is the
workspace's last use.
"""

from __future__ import annotations

import json
import os
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from refcache.agents.this_job import current_job, job_workspace
from refcache.base.errors import explain
from refcache.base.events import Work
from refcache.base.system.directory_identity import directory_identity
from refcache.base.system.files import Record, read_record, remove, replace_file, scan
from refcache.base.system.namespaces import view
from refcache.base.system.tree_deletion import DOOMED_PREFIX
from refcache.base.urls import digest
from refcache.store import locks
from refcache.store.directory import Store

LEASED, RELEASED = ".leased", ".released"
# The kinds of record: a job's checkout, a whole job, or a person's own checkout.
CHECKOUT, JOB, OWN = "checkout", "job", "own"
# Whether a directory had files in it when a job first named it. Only one that was empty is known to belong to
# jobs.
EMPTY, FILLED = "empty", "filled"


def place_tag(path: Path, host: str | None = None) -> str:
    """The prefix of the name of every file about this workspace."""
    return digest(f"{os.uname().nodename if host is None else host}:{path}", 16)


def gate_path(store: Store, root: Path) -> Path:
    """A prune holds this lock from before it looks for leases until the workspace is empty."""
    return locks.lock_path(store, place_tag(root), "empty")


def start_job(store: Store, directory: Path, work: Work, *, by_hand: bool = True) -> None:
    """Lease a job workspace, given by its real path, until `end_job` or the end of the job's worker."""
    lease = _Lease(store, directory, directory, JOB)
    lease.record["by_hand"] = by_hand
    lease.take(work)


def job_start_time(store: Store, directory: Path) -> float | None:
    """When this process's job took its lease. None if it has none, or has ended it already."""
    with suppress(OSError):
        return _lease_file(store, directory, directory, JOB).lstat().st_mtime
    return None


def other_jobs_in(store: Store, directory: Path) -> set[str]:
    """The names of other jobs that run in this workspace. Empty if none of the leases there is ours."""
    jobs = [(file, record) for file, record in _records_of(store, directory) if record.get("kind") == JOB]
    ours = _lease_file(store, directory, directory, JOB)
    if all(file.stem != ours.stem for file, _ in jobs):
        return set()
    running = (str(record.get("job")) for file, record in jobs if file != ours and is_leased(file, record))
    return set(running) - {current_job()}


def end_job(store: Store, directory: Path, others: Collection[str] = (), *, by_force: bool = False) -> None:
    """End the leases in a job's workspace, except those of the jobs `others`.

    `by_force` ends other hosts' leases too.
    """
    earlier = [
        file
        for file, record in _records_of(store, directory)
        if record.get("kind") == JOB and file.suffix == RELEASED
    ]
    ended = _release(store, directory, with_all_inside=True, others=others, by_force=by_force)
    # Delete the records of earlier jobs. The one that has just ended replaces them.
    if JOB not in ended:
        return
    for file in earlier:
        with suppress(OSError):
            if file.stem != _lease_file(store, directory, directory, JOB).stem:
                file.unlink()


def is_leased(file: Path, record: Record) -> bool:
    with suppress(OSError, TypeError, KeyError):
        return file.suffix == LEASED and bool(time.time() - file.lstat().st_mtime < record["lease_seconds"])
    return False


def _records_of(store: Store, root: Path) -> list[tuple[Path, Record]]:
    tag = f"{place_tag(root)}."
    files = (item for item in scan(store.workspaces) if item.name.startswith(tag))
    return [
        (Path(file.path), read_record(file.path)) for file in files if file.name.endswith((LEASED, RELEASED))
    ]


def _lease_file(store: Store, root: Path, path: Path, kind: str) -> Path:
    job = f":{current_job()}" if kind == JOB and current_job() else ""
    return store.workspaces / f"{place_tag(root)}.{digest(f'{view()}:{kind == JOB}:{path}{job}', 12)}{LEASED}"


def _origin(store: Store, root: Path, identity: str) -> str:
    """EMPTY or FILLED. It is "" if only release 0.2 has used the directory, since that didn't record it."""
    with suppress(OSError):
        if all(item.name.startswith(DOOMED_PREFIX) for item in scan(root)):
            return EMPTY
    origins = {
        record.get("origin", "")
        for file, record in _records_of(store, root)
        # A job that still runs may have made the directory since, or made it anew.
        if record.get("kind") != OWN and (record.get("identity") == identity or is_leased(file, record))
    }
    if EMPTY in origins:
        return EMPTY
    return "" if origins == {""} else FILLED


@contextmanager
def checking_out(store: Store, path: Path, *, for_a_job: bool, work: Work) -> Iterator[None]:
    """Lease the workspace of a checkout into the real path `path`. A failure ends the lease."""
    root = path
    if for_a_job and (named := job_workspace()):
        given = Path(os.path.realpath(named))
        root = given if path.is_relative_to(given) else path
    lease = _Lease(store, root, path, CHECKOUT if for_a_job else OWN)
    earlier = read_record(lease.file.with_suffix(RELEASED)) or read_record(lease.file)
    try:
        lease.take(work)
        yield
    except BaseException:
        with suppress(OSError):
            # Keep the record only if the folder had one before. A mistyped command must not turn a folder
            # into a job's workspace.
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
        self.file = _lease_file(store, root, path, kind)
        identity = _identity(root)
        self.record: Record = {
            "workspace": str(root),
            "path": str(path),
            "kind": kind,
            "identity": identity,
            "origin": _origin(store, root, identity),
            "host": os.uname().nodename,
            "view": view(),
            "home": os.environ.get("HOME", ""),
            "job": current_job(),
            "lease_seconds": store.settings.lease_time,
        }

    def take(self, work: Work) -> None:
        self._record(work)
        # A prune that we waited for may have deleted our record, taking it for the last job's.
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
                # The disk may be full. Reuse an earlier job's record, since a rename takes no space.
                alike = (
                    file
                    for file, record in _records_of(self._store, self._root)
                    if file.suffix == RELEASED and record.get("kind") == JOB and self.record["kind"] == JOB
                )
                _mark(next(alike, released), LEASED).rename(self.file)
            except OSError:
                work.warn(f"The workspace was not recorded. {explain(error)}")

    def _wait_for_prunes(self, work: Work) -> bool:
        """Wait for any prune of this workspace, and return whether there has been one.

        We write the lease and then look for a prune. A prune takes its lock and then looks for leases. So at
        least one of us sees the other.
        """
        store, met_one = self._store, False
        for folder in (self._path, *self._path.parents):
            if os.path.exists(gate := gate_path(store, folder)):
                timeout = max(store.settings.lock_timeout, locks.BRIEFLY)
                prune = partial(str, f"a prune of {folder}")
                with locks.hold(store, gate, work, timeout=timeout, shared=True, holder=prune):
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
    # Unlike other records, the group may not write this: it decides what a prune deletes with its owner's
    # rights.
    replace_file(file, json.dumps(record).encode() + b"\n", 0o644, scratch=store.staging)


def _add_identity(store: Store, file: Path, record: Record) -> None:
    """Update the directory's identity in a lease.

    The job may have created it, or deleted and recreated it, since taking the lease.
    """
    with suppress(OSError):
        identity = _identity(Path(record["workspace"]))
        if identity not in ("", record.get("identity")) and file.lstat().st_uid == os.geteuid():
            _write(store, file, record | {"identity": identity})


def _mark(file: Path, suffix: str) -> Path:
    with suppress(PermissionError):
        os.utime(file, (time.time(),) * 2, follow_symlinks=False)
    return file.rename(file.with_suffix(suffix))


def _release(
    store: Store,
    directory: Path,
    *,
    with_all_inside: bool,
    others: Collection[str] = (),
    by_force: bool = False,
) -> set[object]:
    """End the leases at `directory`, or with `with_all_inside` below it too. Returns their kinds."""
    ended: set[object] = set()
    for file in (Path(item.path) for item in scan(store.workspaces) if item.name.endswith(LEASED)):
        record = read_record(file)
        path, root = (Path(str(record.get(key))) for key in ("path", "workspace"))
        if with_all_inside:
            is_meant = path.is_relative_to(directory)
        else:
            is_meant = path == directory and record.get("kind") != JOB
        if not is_meant or record.get("job") in list(others):
            continue
        same_view = (record.get("host"), record.get("view")) == (os.uname().nodename, view())
        with suppress(FileNotFoundError, ValueError):
            # After a lease has expired, the directory at its path may be someone else's, so don't record its
            # identity.
            is_current = is_leased(file, record) or not record.get("identity")
            if same_view and is_current and record.get("kind") != OWN and not file.lstat().st_mode & 0o022:
                _add_identity(store, file, record)
            if by_force or same_view or record.get("identity") == (directory_identity(root) or None):
                _mark(file, RELEASED)
                ended.add(record.get("kind"))
    return ended
