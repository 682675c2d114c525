"""LFS objects, kept in a mirror's `lfs/objects` and linked into workspaces."""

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


def _place(git_dir: Path, oid: str) -> Path:
    return git_dir / "lfs/objects" / oid[:2] / oid[2:4] / oid


def is_intact(path: str | Path) -> bool:
    """git-lfs checks only the size, and a job can write through a hard link."""
    return sha256_of(path) == os.path.basename(path)


def drop_corrupt(git_dir: Path) -> None:
    for file in stored_objects(git_dir):
        if not is_intact(file.path):
            os.unlink(file.path)


def lend(mirror: Mirror, git_dir: Path, oids: Iterable[str]) -> set[str]:
    """Link the cached objects into a repository. Returns those that the cache lacks."""
    missing = set()
    for oid in oids:
        source, target = _place(mirror.path, oid), _place(git_dir, oid)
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
        target = _place(mirror.path, file.name)
        if not target.exists():
            for folder in reversed(list(target.parents)[:4]):
                mirror.store.make_dir(folder)
            link_or_copy(file.path, target)
            mirror.store.share(target)
            added += file.stat().st_size
    if added:
        mirror.note()
        add_counts(mirror.store, mirror.git.work, fetched_bytes=added)


def _with_timeouts(git: Git) -> Git:
    """git-lfs goes quiet between large files, and has its own measure of a stall. 0 is no limit there too."""
    ours = {"lfs.activitytimeout": str(math.ceil(git.stall_timeout or 0)), "lfs.transfer.maxretries": "2"}
    unset = [(key, value) for key, value in ours.items() if git.machine.get(key) is None]
    return git.configured(*unset)._replace(stall_timeout=None)


def download(git: Git, commit: str) -> None:
    _with_timeouts(git).reach("lfs", "fetch", "origin", commit)
