"""LFS objects. They are in a mirror's `lfs/objects`, or in the shallow copy's while there is no mirror.

Our own checkouts get hard links to them, and plain git gets copies.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from refcache.base.errors import GitError, RefcacheError
from refcache.base.system.files import is_real_dir, link_or_copy, sha256_of, walk_files
from refcache.git.runner import Git
from refcache.store.activity import writing
from refcache.store.directory import Store
from refcache.store.layout import shallow_name
from refcache.store.ledger import add_counts
from refcache.store.mirrors.mirror import Mirror


def require_lfs(git: Git) -> None:
    try:
        git.at(None).run("lfs", "version")
    except GitError:
        raise RefcacheError("LFS files were asked for, but git-lfs is not on PATH.", "Install it.") from None


def lfs_key(mirror_key: str) -> str:
    """LFS downloads have their own lock, so that they don't hold up fetches."""
    return f"{mirror_key}-lfs"


@contextmanager
def downloading(mirror: Mirror, git: Git) -> Iterator[Git]:
    with writing(mirror.store, lfs_key(mirror.key), mirror.url.text, "fetch LFS", git.work) as writer:
        yield git._replace(work=writer.work).holding(writer.lock)


def stored_objects(git_dir: str | Path) -> list[os.DirEntry[str]]:
    if not (is_real_dir(f"{git_dir}/lfs") and is_real_dir(f"{git_dir}/lfs/objects")):
        return []
    return [file for file in walk_files(f"{git_dir}/lfs/objects") if re.fullmatch("[0-9a-f]{64}", file.name)]


def lend_for(mirror: Mirror, git: Git, commit: str) -> set[str]:
    """Link a commit's objects into git's repository. Returns those that git-lfs would have to download."""
    assert git.git_dir
    missing = lend(mirror, git.git_dir, _objects_of(git, commit))
    if not missing:
        return missing
    # `ls-files` doesn't apply the filters that `fetch` does, from .lfsconfig or the machine's config.
    filters = re.findall(r"(?m)^Fetch(Include|Exclude)=(.+)", git.run("lfs", "env"))
    options = [f"--{kind.lower()}={patterns}" for kind, patterns in filters]
    return missing & _objects_of(git, commit, *options) if options else missing


def _objects_of(git: Git, commit: str, *options: str) -> set[str]:
    return set(re.findall(r"(?m)^[0-9a-f]{64}(?= )", git.run("lfs", "ls-files", "--long", *options, commit)))


def object_path(objects: Path, oid: str) -> Path:
    return objects / oid[:2] / oid[2:4] / oid


def _place(git_dir: Path, oid: str) -> Path:
    return object_path(git_dir / "lfs/objects", oid)


def holders(mirror: Mirror) -> tuple[Path, Path]:
    """The entries that may have a repository's objects, the better one first. Neither need exist."""
    return mirror.path, mirror.store.root / shallow_name(mirror.url)


def find_object(entries: Iterable[Path], oid: str) -> Path | None:
    return next((path for entry in entries if os.path.isfile(path := _place(entry, oid))), None)


def make_place(store: Store, entry: Path, oid: str) -> Path:
    """Make the folders for an object in an entry, and return the object's path."""
    target = _place(entry, oid)
    for folder in reversed(list(target.parents)[:4]):
        store.make_dir(folder)
        if not is_real_dir(folder):
            raise NotADirectoryError(0, "Not a plain directory", str(folder))
    return target


def copy_if_intact(source: Path, target: Path) -> bool:
    """Copy an object to a new file. Says whether the copy has the hash that the object is named after."""
    import hashlib

    checksum = hashlib.sha256()
    with open(source, "rb", buffering=0) as data, open(target, "xb") as copy:
        while chunk := data.read(1 << 18):
            checksum.update(chunk)
            copy.write(chunk)
    return checksum.hexdigest() == source.name


def is_intact(path: str | Path) -> bool:
    """Whether an LFS object's content still has the hash that it is named after.

    A job can change the object through a hard link, and git-lfs itself checks only the size.
    """
    return sha256_of(path) == os.path.basename(path)


def drop_corrupt(git_dir: Path) -> None:
    for file in stored_objects(git_dir):
        if not is_intact(file.path):
            os.unlink(file.path)


def lend(mirror: Mirror, git_dir: Path, oids: Iterable[str]) -> set[str]:
    """Link the cached objects into a repository. Returns those that the cache lacks."""
    missing = set()
    for oid in oids:
        source = find_object(holders(mirror), oid) or _place(mirror.path, oid)
        target = _place(git_dir, oid)
        try:
            if not is_intact(source):
                source.unlink()
            target.parent.mkdir(parents=True, exist_ok=True)
            link_or_copy(source, target)
            with suppress(PermissionError):
                os.utime(source)  # prune reads this as the last use
        except (FileNotFoundError, PermissionError):
            missing.add(oid)
    return missing


def keep(mirror: Mirror, git_dir: Path) -> None:
    """Link a repository's LFS objects into the cache."""
    added = 0
    for file in stored_objects(git_dir):
        if not find_object(holders(mirror), file.name):
            target = make_place(mirror.store, mirror.path, file.name)
            link_or_copy(file.path, target)
            mirror.store.share(target)
            added += file.stat().st_size
    if added:
        mirror.note()
        add_counts(mirror.store, mirror.git.work, fetched_bytes=added)


def _with_timeouts(git: Git) -> Git:
    """Replace our stall timeout with git-lfs's own, because git-lfs is silent between large files.

    For both timeouts, 0 means no limit.
    """
    ours = {"lfs.activitytimeout": str(math.ceil(git.stall_timeout or 0)), "lfs.transfer.maxretries": "2"}
    unset = [(key, value) for key, value in ours.items() if git.machine.get(key) is None]
    return git.configured(*unset)._replace(stall_timeout=None)


def download(git: Git, commit: str) -> None:
    _with_timeouts(git).reach("lfs", "fetch", "origin", commit)
