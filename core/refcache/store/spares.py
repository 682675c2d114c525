"""Spares: files made from a mirror that only make jobs quicker. Any may go at any time, and they go first."""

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
_ASKED = ".asked"  # notes, which take no room and are no spares
_SCRATCH = "scratch-"


class Spare(NamedTuple):
    last_used: float
    path: Path
    size_bytes: int

    @property
    def key(self) -> str:
        """Its repository's."""
        return self.path.name.partition(".")[0]


def spares_folder(store: Store) -> Path:
    return store.home / "spares"


def spare_path(store: Store, key: str, kind: str, name: str) -> Path:
    return spares_folder(store) / f"{key}.{kind}.{name}"


def _contents(store: Store) -> list[os.DirEntry[str]]:
    return scan(spares_folder(store)) if is_real_dir(spares_folder(store)) else []


def list_spares(store: Store) -> list[Spare]:
    """Least recently used first."""
    return sorted(
        Spare(_last_used(item), Path(item.path), measure(item.path).allocated)
        for item in _contents(store)
        if not (item.name.startswith(_SCRATCH) or item.name.endswith(_ASKED))
    )


def remove_spares(store: Store, key: str) -> None:
    """They hold a repository's content, so they go with its mirror."""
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
    """A folder to make a spare in. Its lock tells a sweep that its maker is alive."""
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
    """What nobody has used for long, and what killed processes left."""
    now = time.time()
    return [
        Path(item.path)
        for item in _contents(store)
        if (
            now - _last_used(item) > 1 and not _is_locked(item.path)
            if item.name.startswith(_SCRATCH)
            else now - _last_used(item) > LIFETIME
        )
    ]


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
