"""Spares: files that are made from a mirror only to make jobs quicker.

They may be removed at any time, and go first in a prune.
"""

from __future__ import annotations

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import is_real_dir, remove, scan, unique_name
from refcache.base.system.sizes import measure
from refcache.base.units import DAY
from refcache.store.directory import Store
from refcache.store.room import has_room_for_optional

LIFETIME = DAY  # since the last use
_KEPT = 2  # of each kind, for each repository
_ASKED = ".asked"  # the suffix of empty marker files, which are not spares
_SCRATCH = "scratch-"


class Spare(NamedTuple):
    last_used: float
    path: Path
    size_bytes: int

    @property
    def key(self) -> str:
        """The key of its repository."""
        return self.path.name.partition(".")[0]


def spares_folder(store: Store) -> Path:
    return store.home / "spares"


def spare_path(store: Store, key: str, kind: str, name: str) -> Path:
    return spares_folder(store) / f"{key}.{kind}.{name}"


def _contents(store: Store) -> list[os.DirEntry[str]]:
    return scan(spares_folder(store)) if is_real_dir(spares_folder(store)) else []


def list_spares(store: Store) -> list[Spare]:
    """All spares, least recently used first."""
    return sorted(
        Spare(_last_used(item), Path(item.path), measure(item.path).allocated)
        for item in _contents(store)
        if not (item.name.startswith(_SCRATCH) or item.name.endswith(_ASKED))
    )


def remove_spares(store: Store, key: str) -> None:
    """Remove a repository's spares. They hold its content, so they must go when its mirror does."""
    for item in _contents(store):
        if item.name.startswith(f"{key}."):
            remove(item.path)


def note_use(path: Path) -> None:
    with suppress(OSError):
        os.utime(path)


def has_room_for(store: Store, size: int) -> bool:
    max_size = store.settings.max_size
    return (not max_size or size < max_size / 10) and has_room_for_optional(store, size)


def keep(store: Store, source: Path, path: Path) -> None:
    """Move a finished spare into place, and remove the older ones of its kind beyond `_KEPT`."""
    store.share_tree(source)
    if is_real_dir(path):
        remove(path)
    os.rename(source, path)
    kind = path.name.rpartition(".")[0]
    others = [spare.path for spare in list_spares(store) if spare.path.name.startswith(kind)]
    for other in [other for other in others if other != path][: 1 - _KEPT]:
        remove(other)


@contextmanager
def scratch_folder(store: Store) -> Iterator[Path]:
    """A temporary folder to make a spare in. It is locked, so that a prune doesn't take it for a leftover."""
    store.make_dir(spares_folder(store))
    if not is_real_dir(spares_folder(store)):
        raise NotADirectoryError(0, "Not a plain directory", str(spares_folder(store)))
    store.make_dir(folder := spares_folder(store) / f"{_SCRATCH}{unique_name()}")
    store.share_ahead(folder)
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH)
        yield folder
    finally:
        with suppress(OSError):
            remove(folder)
        os.close(descriptor)


def stale_spares(store: Store) -> list[Path]:
    """The spares that have been unused for too long, and the scratch folders of killed processes."""

    def is_stale(item: os.DirEntry[str]) -> bool:
        idle = time.time() - _last_used(item)
        if item.name.startswith(_SCRATCH):
            return idle > 1 and not _is_locked(item.path)
        return idle > LIFETIME

    return [Path(item.path) for item in _contents(store) if is_stale(item)]


def _last_used(item: os.DirEntry[str]) -> float:
    with suppress(OSError):
        return item.stat(follow_symlinks=False).st_mtime
    return time.time()


def _is_locked(folder: str) -> bool:
    try:
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    except OSError:
        return True
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return True
    finally:
        os.close(descriptor)
    return False
