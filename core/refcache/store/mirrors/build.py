"""Making a mirror, and replacing a damaged one. Every use of a mirror goes through `with_mirror`."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import BusyError, CacheError, Failure, GitError
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.base.system.files import is_real_dir, remove
from refcache.base.system.sizes import measure
from refcache.base.units import format_time
from refcache.base.urls import RepoUrl
from refcache.git.configfile import read_config_text, render_config
from refcache.git.refs import Refs
from refcache.store import locks
from refcache.store.ledger import add_counts, record_path
from refcache.store.mirrors.lookup import wish_path
from refcache.store.mirrors.mirror import Mirror
from refcache.store.mirrors.packs import salvage

if TYPE_CHECKING:
    from typing import TypeVar

    T = TypeVar("T")


def create(mirror: Mirror) -> None:
    """Make a mirror from the seed or from the remote. Needs the write lock."""
    with mirror.store.staged(mirror.key) as staging:
        if not (mirror.store.settings.seed and _take_from_seed(mirror, staging)):
            _clone(mirror, staging)
        publish(mirror, staging)


def publish(mirror: Mirror, staging: Path) -> None:
    # Any record under this name is left from a mirror that someone deleted by hand.
    record_path(mirror.store, mirror.path.name).unlink(missing_ok=True)
    os.rename(staging, mirror.path)
    wish_path(mirror.store, mirror.url).unlink(missing_ok=True)
    mirror.note(last_fetched=format_time(time.time()))


def rebuild(mirror: Mirror, damaged_generation: int | None) -> None:
    """Replace a damaged mirror, unless another process just did. The old one stays if the clone fails."""
    store = mirror.store
    with mirror.writing("rebuild"), store.staged(mirror.key) as staging:
        if not mirror.exists() or mirror.generation() != damaged_generation:
            return
        _clone(mirror, staging)
        salvage(mirror.git, mirror.path, staging)
        if is_real_dir(mirror.path / "lfs"):
            import shutil

            # Overlayfs can't rename a folder that is in an image's lower layer.
            shutil.move(mirror.path / "lfs", staging / "lfs")
        damaged = store.discard(mirror.path)
        os.rename(staging, mirror.path)
        mirror.note(last_fetched=format_time(time.time()), damage=None)
    with suppress(OSError):
        remove(damaged)


def name_origin(clone: Path, url: RepoUrl) -> None:
    config = re.sub(r'(?m)^\[remote ".*\n(\t.*\n)*', "", read_config_text(clone))
    (clone / "config").write_bytes(os.fsencode(config) + render_config([("remote.origin.url", url.text)]))


def _take_from_seed(mirror: Mirror, staging: Path) -> bool:
    from refcache.store.seeds.on_miss import fill_from_seed

    if is_filled := fill_from_seed(mirror.store.settings, mirror.url, mirror.git, staging):
        _make_ours(mirror, staging)
    return is_filled


def _clone(mirror: Mirror, staging: Path) -> None:
    # With --no-local, git treats a local path like any remote, and doesn't copy its other refs and objects.
    options = ("--bare", "--no-local", "--template=", "--progress")
    # Don't call the remote origin, so that the machine's `remote.origin` settings don't apply to the mirror.
    git = mirror.git.at(None).configured(("clone.defaultRemoteName", "refcache"))
    git.reach("clone", *options, "--", git.url, str(staging), before_retry=lambda: remove(staging))
    _make_ours(mirror, staging)


def _make_ours(mirror: Mirror, staging: Path) -> None:
    name_origin(staging, mirror.url)
    if (staging / "shallow").exists():
        raise CacheError(f"{mirror.url} is a shallow repository, which can't be mirrored.")
    mirror.adopt(staging)
    add_counts(mirror.store, mirror.git.work, fetched_bytes=measure(staging / "objects/pack").allocated)


def with_mirror(
    mirror: Mirror, use: Callable[[Refs | None, bool], T], *, may_rebuild: bool = True, checked: bool = True
) -> T:
    """Call `use` while the mirror can't be removed. If it is damaged, rebuild it and call `use` again.

    `use` gets the mirror's refs (None if there is no mirror yet), and whether the mirror was just rebuilt.
    With `checked` false the refs are read more quickly, and `use` must call `check_refs` itself.
    """
    with locks.using(mirror.store, mirror.key, mirror.git.work):
        generation = mirror.generation() if mirror.exists() else None
        try:
            if generation is not None and may_rebuild and mirror.record().get("damage"):
                raise GitError(Failure.DAMAGE, f"The mirror of {mirror.url} was found damaged.")
            return use(_open(mirror, checked), False)
        except GitError as error:
            if error.failure is not Failure.DAMAGE or not may_rebuild:
                raise
            mirror.git.work.warn(f"{error.message} Rebuilding it.", mirror.url.text)
        rebuild(mirror, generation)
        return use(_open(mirror, checked), True)


def _open(mirror: Mirror, checked: bool) -> Refs | None:
    if not mirror.exists():
        return None
    refs = mirror.refs(checked=checked)
    if not mirror.adopted:
        # Don't wait for the lock. Whoever holds it will adopt the mirror.
        with suppress(BusyError), mirror.writing("adopt", timeout=0):
            mirror.adopt(mirror.path)
            mirror.note()
    return refs
