"""What one commit would take to download without the cache, for the estimate of savings."""

from __future__ import annotations

import time
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import GitError
from refcache.base.events import Work
from refcache.base.system.files import read_record, whole_number
from refcache.base.units import DAY
from refcache.git.runner import Git
from refcache.store import ledger
from refcache.store.directory import Store

_LIFETIME = 7 * DAY


def tip_bytes(store: Store, mirror: Path, commit: str, work: Work, *, files: int = 0) -> int:
    """The size of one commit's objects in the mirror. That underestimates a download, since the mirror stores
    deltas.

    It is measured once a week. In between it is scaled down for a commit with fewer `files`, and never scaled
    up.
    """
    path = ledger.record_path(store, mirror.name)
    tip = ledger.section(read_record(path), "tip")
    size, files_then, when = (whole_number(tip.get(key)) or 0 for key in ("bytes", "files", "time"))
    if time.time() - when < _LIFETIME:
        return size * files // files_then if 0 < files < files_then else size
    with suppress(GitError, OSError, ValueError):
        git = Git(work).at(mirror)
        listed = git.run("rev-list", "--objects", "--no-walk", commit, "--")
        names = "".join(line.partition(" ")[0] + "\n" for line in listed.split("\n") if line)
        sizes = git.run("cat-file", "--batch-check=%(objectsize:disk)", "--buffer", stdin=names.encode())
        size = sum(map(int, sizes.split()))
        with ledger.editing(store, path, work) as record:
            record["tip"] = {"bytes": size, "files": files, "time": int(time.time())}
    return size
