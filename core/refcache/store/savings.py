"""Estimates the downloads that the cache has saved: in total, by day and by repository."""

from __future__ import annotations

import time
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import GitError
from refcache.base.events import Work
from refcache.base.system.files import Record, read_record, whole_number
from refcache.base.units import DAY, format_time
from refcache.store import ledger
from refcache.store.directory import Store

_MOST_REPOSITORIES = 1000
_TIP_SIZE_LIFETIME = 7 * DAY


def savings_path(store: Store) -> Path:
    return store.home / "savings.json"


def signed_number(value: object) -> int:
    return value if type(value) is int and abs(value) < 2**63 else 0


def amounts(record: Record, key: str) -> dict[str, int]:
    return {name: signed_number(value) for name, value in ledger.section(record, key).items()}


def add_saving(
    store: Store, repository: str, saved_bytes: int, when: float | None = None, *, warmed: bool = False
) -> None:
    day = format_time(when or time.time())[:10]
    with ledger.editing(store, savings_path(store), Work()) as record:
        days, repositories = amounts(record, "days"), amounts(record, "repositories")
        days[day] = days.get(day, 0) + saved_bytes
        repositories[repository[:300]] = repositories.get(repository[:300], 0) + saved_bytes
        largest = sorted(repositories.items(), key=lambda pair: abs(pair[1]))[-_MOST_REPOSITORIES:]
        record["total"] = signed_number(record.get("total")) + saved_bytes
        if warmed:
            record["warmed"] = signed_number(record.get("warmed")) - saved_bytes
        record["days"] = dict(sorted(days.items())[-ledger.DAYS_KEPT :])
        record["repositories"] = dict(largest)


def tip_bytes(store: Store, mirror: Path, commit: str, work: Work, *, files: int = 0) -> int:
    """The size of one commit's objects in the mirror.

    That underestimates a download, since the mirror stores deltas. It is measured once a week. In between it
    is scaled down for a commit with fewer `files`, and never scaled up.
    """
    path = ledger.record_path(store, mirror.name)
    tip = ledger.section(read_record(path), "tip")
    size, files_then, when = (whole_number(tip.get(key)) or 0 for key in ("bytes", "files", "time"))
    if time.time() - when < _TIP_SIZE_LIFETIME:
        return size * files // files_then if 0 < files < files_then else size

    # This is imported here, because a snapshot hit loads this module and must not load the git package.
    from refcache.git.runner import Git

    with suppress(GitError, OSError, ValueError):
        git = Git(work).at(mirror)
        listed = git.run("rev-list", "--objects", "--no-walk", commit, "--")
        names = "".join(line.partition(" ")[0] + "\n" for line in listed.split("\n") if line)
        sizes = git.run("cat-file", "--batch-check=%(objectsize:disk)", "--buffer", stdin=names.encode())
        size = sum(map(int, sizes.split()))
        with ledger.editing(store, path, work) as record:
            record["tip"] = {"bytes": size, "files": files, "time": int(time.time())}
    return size
