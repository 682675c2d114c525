"""Merges a mirror's packs, copies its objects to a workspace, and rescues them from a damaged mirror."""

from __future__ import annotations

import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import GitError
from refcache.base.system.files import link_or_copy, read_small, remove
from refcache.git.runner import Git, git_version
from refcache.store.mirrors.health import loose_objects, packs

# Upkeep merges packs once there are UNTIDY_PACKS. A job's fetch does so itself at TOO_MANY_PACKS.
UNTIDY_PACKS = 8
TOO_MANY_PACKS = 16
UNREACHABLE_GRACE = "14.days.ago"
_REPACK = ("repack", "-d", "-l", "-q", "-n", "--no-write-bitmap-index")


def bytes_to_merge(pack_sizes: Collection[int]) -> int:
    """About what `merge_small_packs` writes. The largest pack stays if it is twice the rest."""
    rest = sum(pack_sizes) - max(pack_sizes, default=0)
    return rest if rest * 3 <= sum(pack_sizes) else sum(pack_sizes)


def merge_small_packs(git: Git, path: Path) -> None:
    """Merge the small packs. This is quick, since the large ones stay as they are. No object is dropped."""
    if git_version() >= (2, 33):
        git.run(*_REPACK, "--geometric=2")
    else:
        largest = sorted(packs(path), key=lambda pack: pack.stat().st_size)[-1:]
        git.run(*_REPACK, "-a", "--keep-unreachable", *(f"--keep-pack={pack.name}" for pack in largest))
    git.run("pack-refs", "--all")


def repack_all(git: Git, path: Path, *, expire: bool) -> None:
    """Put all that is reachable in one pack. With `expire`, drop what has long been unreachable."""
    if git_version() < (2, 37):
        git.run(*_REPACK, "-a", "--keep-unreachable")
    elif _start_grace_now(path) and expire:
        # The commit graph may name commits that the repack is about to drop.
        remove(path / "objects/info/commit-graph")
        remove(path / "objects/info/commit-graphs")
        git.run(*_REPACK, "--cruft", f"--cruft-expiration={UNREACHABLE_GRACE}")
    else:
        git.run(*_REPACK, "--cruft")
    git.run("pack-refs", "--all")


def _start_grace_now(path: Path) -> bool:
    """Touch the packs, so that objects which have just become unreachable get the whole grace period.

    Git takes an object's age from its pack, which may be far older than the deletion of its branch. Returns
    False if we may not touch one.
    """
    try:
        for pack in packs(path):
            if not pack.with_suffix(".mtimes").exists():
                os.utime(pack)
    except PermissionError:
        return False
    return True


def write_commit_graph(git: Git) -> None:
    if git_version() >= (2, 24):
        git.run("commit-graph", "write", "--reachable", "--no-progress")


def copy_objects(mirror: Path, git_dir: Path) -> None:
    """Give a repository its own links to all of a mirror's objects, and stop it borrowing them."""
    copied: set[Path] = set()
    # A repack may replace files under us, so go round until a listing shows nothing new.
    while wanted := [file for file in object_files(mirror) if file not in copied]:
        for source in wanted:
            target = git_dir / source.relative_to(mirror)
            target.parent.mkdir(exist_ok=True)
            copied.add(source)
            with suppress(FileNotFoundError):
                link_or_copy(source, target)
    for index in (git_dir / "objects/pack").glob("*.idx"):
        if not index.with_suffix(".pack").exists():
            index.unlink()
    alternates = git_dir / "objects/info/alternates"
    ours = os.fsencode(f"/{mirror.name}/objects")
    others = [line for line in read_small(alternates).splitlines() if not line.endswith(ours)]
    others += read_small(mirror / "objects/info/alternates").splitlines()
    if others:
        alternates.write_bytes(b"\n".join(others) + b"\n")
    else:
        alternates.unlink(missing_ok=True)


def object_files(mirror: Path) -> list[Path]:
    files = [Path(file.path) for file in loose_objects(mirror)]
    for pack in packs(mirror):
        if pack.with_suffix(".idx").exists():
            files += (pack, pack.with_suffix(".idx"))
    return files


def salvage(git: Git, damaged: Path, rebuilt: Path) -> None:
    """Copy from a damaged mirror the objects that its new clone lacks.

    Borrowers may use commits that the remote has dropped.
    """
    git = git.at(rebuilt)
    present = set(git.run("cat-file", "--batch-all-objects", "--batch-check=%(objectname)").split())
    for file in loose_objects(damaged):
        source = Path(file.path)
        object_id = source.parent.name + source.name
        if object_id not in present and _is_intact(source, object_id):
            target = rebuilt / source.relative_to(damaged)
            target.parent.mkdir(exist_ok=True)
            link_or_copy(source, target)
    # Oldest first, since a later pack may hold deltas against an earlier one.
    for pack in sorted(packs(damaged), key=lambda pack: pack.stat().st_mtime):
        with suppress(GitError, FileNotFoundError):
            listing = git.run("show-index", stdin=pack.with_suffix(".idx"))
            if all(line.split()[1] in present for line in listing.splitlines()):
                continue
        with suppress(GitError):
            git.run("unpack-objects", "-q", "-r", stdin=pack)


def _is_intact(loose: Path, object_id: str) -> bool:
    import hashlib
    import zlib

    try:
        content = zlib.decompress(loose.read_bytes())
    except (zlib.error, OSError):
        return False
    return hashlib.new("sha1" if len(object_id) == 40 else "sha256", content).hexdigest() == object_id
