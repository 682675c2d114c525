"""What dead processes left in a cache."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from refcache.base.errors import CacheError
from refcache.base.events import Work
from refcache.base.system.files import remove, scan, walk_files
from refcache.base.system.sizes import measure
from refcache.base.system.users import JobUser
from refcache.base.units import HOUR, MINUTE
from refcache.disk.setting_aside import Rights, SetAside
from refcache.store import locks
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry
from refcache.store.entries.reader import FOREIGN_CLONE_NAME
from refcache.store.layout import FOREIGN_STAGING_PREFIX, repository_key
from refcache.store.mirrors.health import debris
from refcache.store.spares import stale_spares
from refcache.store.stale import expired_records

# A temporary record older than this is a leftover. Writing one takes microseconds, and the writer tries again
# if we delete it.
_RECORD_WRITE_SECONDS = 1


class Leftover(NamedTuple):
    path: Path
    what: str
    key: str | None = None  # the write lock that its owner would hold, if it were still alive


def find_leftovers(store: Store, strays: Iterable[str], mirrors: Iterable[Entry]) -> list[Leftover]:
    """Find the leftovers.

    `strays` are the unknown paths that a scan saw, and `mirrors` are those to look into.
    """
    found = [*_in_own_folders(store), *_of_other_tools(strays)]
    for mirror in mirrors:
        key = repository_key(mirror.repository)
        found += (Leftover(path, "left by a killed git", key) for path in debris(mirror.path))
    return [
        item for item in found if not (item.key and locks.is_held(locks.lock_path(store, item.key, "write")))
    ]


def _in_own_folders(store: Store) -> Iterator[Leftover]:
    for item in scan(store.staging):
        if not item.name.startswith(".tmp-"):
            yield Leftover(Path(item.path), "an unfinished download", item.name.partition(".")[0])
        elif _age(item.path) > _RECORD_WRITE_SECONDS:
            yield Leftover(Path(item.path), "an unfinished record")
    for item in scan(store.trash):
        yield Leftover(Path(item.path), "an unfinished deletion")
    for item in scan(store.emptied):
        with suppress(FileNotFoundError):
            if os.geteuid() in (0, item.stat(follow_symlinks=False).st_uid):
                yield Leftover(
                    Path(item.path), "the rest of an emptied workspace", item.name.partition(".")[0]
                )
    for path in stale_spares(store):
        yield Leftover(path, "a spare pack that no job has used lately")
    for path in expired_records(store):
        yield Leftover(path, "an old record for stale-if-error")
    for item in scan(store.activity):
        yield Leftover(Path(item.path), "the note of a killed process", item.name.partition(".")[0])


def _of_other_tools(strays: Iterable[str]) -> Iterator[Leftover]:
    for path in strays:
        name = os.path.basename(path)
        if clone := re.fullmatch(FOREIGN_CLONE_NAME, name):
            if _is_abandoned(path, f"{os.path.dirname(path)}/{clone[1]}.lock.lock"):
                yield Leftover(Path(path), "an unfinished clone by actions/checkout")
        elif name.startswith(FOREIGN_STAGING_PREFIX):
            # OpenPackage takes no lock, but names the folder after its process.
            owner = re.match(rf"{re.escape(FOREIGN_STAGING_PREFIX)}-([1-9][0-9]{{0,7}})-", name)
            if not (owner and _is_running(int(owner[1])) and _age(path) < HOUR):
                yield Leftover(Path(path), "an unfinished OpenPackage clone")


def _is_abandoned(clone: str, lock: str) -> bool:
    """While actions/checkout clones, it touches its lock folder every few seconds."""
    if os.path.lexists(lock) and _age(lock) < MINUTE:
        return False
    with suppress(OSError):
        return all(_age(path) > MINUTE for path in (clone, *(file.path for file in walk_files(clone))))
    return False


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True


def _age(path: str) -> float:
    with suppress(OSError):
        return time.time() - os.lstat(path).st_mtime
    return 0


def clear_leftover(store: Store, leftover: Leftover, work: Work) -> int:
    """Returns the bytes freed. Raises BusyError if its owner turns out to be alive."""
    with ExitStack() as stack:
        if leftover.key:
            lock = locks.lock_path(store, leftover.key, "write")
            stack.enter_context(locks.for_removal(store, lock, work, "another process"))
        freed = measure(leftover.path).freeable
        if leftover.path.parent == store.emptied:
            _delete_emptied(leftover.path, work)
        else:
            remove(leftover.path)
        return freed


def _delete_emptied(path: Path, work: Work) -> None:
    """What was taken out of a workspace is deleted as the user who took it."""
    with suppress(FileNotFoundError):
        user = JobUser.behind(path.lstat())
        if not (user and user.may_be_acted_for):
            raise CacheError(f"{path} is not known to be this user's to delete.")
        if problems := SetAside(Rights(user)).delete([path], work):
            raise CacheError(f"Can't delete {problems[0].rstrip('.')}.")
