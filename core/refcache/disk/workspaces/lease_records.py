"""Reading what jobs wrote about their workspaces. A job may write anything, so all of it is checked."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from refcache.base.system.files import read_record, scan
from refcache.base.system.namespaces import view
from refcache.base.system.users import JobUser
from refcache.base.text import printable
from refcache.store.directory import Store
from refcache.store.workspace_leases import CHECKOUT, JOB, LEASED, OWN, RELEASED, place_tag

_TEXTS = ("workspace", "path", "kind", "identity", "host", "view", "home", "job")


class LeaseRecord(NamedTuple):
    """The latest checkout into one path, or the latest `job start` there."""

    file: Path
    root: Path  # the workspace
    path: Path
    kind: str
    identity: str
    host: str
    same_view: bool
    home: str
    job: str
    time: float
    leased: bool
    user: JobUser | None  # None if someone else could have changed the record
    uid: int
    origin: str  # what the directory was when a job first named it; empty if release 0.2 didn't say
    by_hand: bool  # `job start` found no worker process, so only `job end` or the lease's time ends it


def read_lease_records(
    store: Store, skips: Callable[[str], bool] = lambda file: False
) -> tuple[list[LeaseRecord], list[Path]]:
    """Return the records, oldest first, and the files that are damaged.

    `skips` never applies to a lease that has not ended.
    """
    while True:
        records, damaged = [], []
        paths = (item.path for item in scan(store.workspaces))
        files = [Path(p) for p in paths if p.endswith(LEASED) or (p.endswith(RELEASED) and not skips(p))]
        try:
            for file in files:
                if found := _read(file):
                    records.append(found)
                else:
                    damaged.append(file)
        except FileNotFoundError:
            continue  # a job has just started or ended, and its record has another name
        return sorted(records, key=lambda found: found.time), damaged


def _read(file: Path) -> LeaseRecord | None:
    status = file.lstat()
    record = read_record(file)
    after = file.lstat()
    # The file was replaced while we read it, so `status` may have the wrong owner. The caller starts again.
    if (status.st_ino, status.st_ctime_ns) != (after.st_ino, after.st_ctime_ns):
        raise FileNotFoundError
    seconds = record.get("lease_seconds")
    if not isinstance(seconds, (int, float)) or not all(_is_text(record.get(key)) for key in _TEXTS):
        return None
    root, path, host = Path(record["workspace"]), Path(record["path"]), record["host"]
    if not (
        record["kind"] in (CHECKOUT, JOB, OWN)
        and root.is_absolute()
        and path.is_relative_to(root)
        and ".." not in path.parts
        and file.name.startswith(f"{place_tag(root, host)}.")
    ):
        return None
    return LeaseRecord(
        file,
        root,
        path,
        record["kind"],
        record["identity"],
        printable(host),
        (host, record["view"]) == (os.uname().nodename, view()),
        record["home"],
        printable(record["job"][:200]),
        status.st_mtime,
        file.suffix == LEASED and time.time() - status.st_mtime < seconds,
        JobUser.behind(status) if status.st_nlink == 1 else None,
        status.st_uid,
        str(record.get("origin", "")),
        record.get("by_hand") is True,
    )


def _is_text(value: object) -> bool:
    try:
        return isinstance(value, str) and b"\0" not in os.fsencode(value)
    except UnicodeError:
        return False
