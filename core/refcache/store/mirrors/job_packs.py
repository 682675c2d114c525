"""Keeping a pack with full history that a job's plain git has downloaded.

It becomes the mirror, or is added to it.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import BusyError
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import is_real_dir, remove
from refcache.base.units import format_time
from refcache.git.gitdir import write_config, write_packed_refs, write_ref
from refcache.git.pack_index import with_index
from refcache.git.ref_changes import bytes_to_change, change_refs, packed_size
from refcache.git.refs import HEADS, Refs
from refcache.store import locks
from refcache.store.borrowers import Borrowers
from refcache.store.mirrors.build import publish
from refcache.store.mirrors.health import visible_damage
from refcache.store.mirrors.mirror import Mirror

_NO_DEFAULT_BRANCH = f"{HEADS}refcache/no-default-branch"
_LOCK_SECONDS = 0.05  # whoever holds it longer is likely fetching the same commits


class Download(NamedTuple):
    # Each pack is beside its index, on the cache's disk. Both files are moved into the mirror.
    packs: Sequence[Path]
    refs: Refs  # as the mirror names them. The packs and the mirror together have all their objects
    is_gone: Callable[[str], bool]  # whether the remote no longer has a ref of the mirror's
    # Whether `refs` has all of the remote's branches and tags, so that the mirror is up to date.
    has_every_ref: bool
    is_sha256: bool
    # Raises unless there is room for the packs, plus the given number of bytes for refs.
    require_room: Callable[[int], None]


def is_damaged(mirror: Mirror) -> bool:
    return bool(mirror.record().get("damage") or visible_damage(mirror.path))


def keep_whole(mirror: Mirror, download: Download) -> None:
    """Keep packs that are complete by themselves. Raises BusyError."""
    with mirror.writing("keep a job's pack", _LOCK_SECONDS):
        if mirror.exists() and is_damaged(mirror):
            _replace(mirror, download)
        elif mirror.exists():
            _join(mirror, download)
        else:
            with mirror.store.staged(mirror.key) as staging:
                _lay_out(mirror, staging, download)
                _publish(mirror, staging, download)


def keep_new(mirror: Mirror, download: Download, generation: int | None) -> None:
    """Keep packs that need objects of the mirror, unless it has been rebuilt since `generation`.

    Raises BusyError.
    """
    with mirror.writing("keep a job's pack", _LOCK_SECONDS):
        if mirror.exists() and mirror.generation() == generation:
            _join(mirror, download)


def _join(mirror: Mirror, download: Download) -> None:
    if not mirror.adopted:
        mirror.adopt(mirror.path)
    old, new = mirror.refs(checked=False), download.refs
    moved = {name: target for name, target in new.targets.items() if old.targets.get(name) != target}
    gone = [name for name in old.targets if name not in new.targets and download.is_gone(name)]
    if moved or gone:
        download.require_room(bytes_to_change(old, moved, gone))
    if moved:
        _move_packs(download.packs, mirror.path)
    change_refs(mirror.git, old, Refs(moved, new.peeled), gone)
    if new.head and new.head != old.head:
        mirror.git.run("symbolic-ref", "HEAD", new.head)
    mirror.merge_packs_if_too_many()
    if download.has_every_ref:
        mirror.note(last_fetched=format_time(time.time()), lacks_refs=None)
    elif moved:
        mirror.note()


def _replace(mirror: Mirror, download: Download) -> None:
    """Replace a damaged mirror with the download, unless it has borrowers.

    A borrower may need objects that the download lacks. Only `rebuild` carries those over.
    """
    store = mirror.store
    with suppress(BusyError), locks.alone(store, mirror.key, mirror.git.work, timeout=0):
        if Borrowers(store).of(mirror.path.name):
            return
        with store.staged(mirror.key) as staging:
            _lay_out(mirror, staging, download)
            if is_real_dir(mirror.path / "lfs"):
                os.rename(mirror.path / "lfs", staging / "lfs")
            damaged = store.discard(mirror.path)
            _publish(mirror, staging, download)
        remove(damaged)


def _publish(mirror: Mirror, staging: Path, download: Download) -> None:
    publish(mirror, staging)
    if not download.has_every_ref:
        with mirror.editing() as record:
            record["lacks_refs"] = True


def _lay_out(mirror: Mirror, path: Path, download: Download) -> None:
    download.require_room(packed_size(download.refs.targets))
    for folder in ("objects/info", "objects/pack", "refs/heads", "refs/tags"):
        os.makedirs(path / folder)
    config = [
        ("core.repositoryformatversion", "1" if download.is_sha256 else "0"),
        ("core.bare", "true"),
        *([("extensions.objectformat", "sha256")] if download.is_sha256 else []),
        ("remote.origin.url", mirror.url.text),
    ]
    write_config(path, config)
    write_ref(path, "HEAD", download.refs.head or _NO_DEFAULT_BRANCH)
    write_packed_refs(path / "packed-refs", download.refs)
    _move_packs(download.packs, path)
    mirror.adopt(path)


def _move_packs(new: Sequence[Path], mirror: Path) -> None:
    for pack in new:
        for file in with_index(pack):
            os.rename(file, mirror / "objects/pack" / file.name)
