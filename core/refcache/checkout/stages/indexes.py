"""The indexes of a reused workspace: the copy that we save, and which files were tracked."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import GitError
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import is_real_dir, read_small, remove, scan
from refcache.git.runner import Git

# These start with `index-` like our saved index, so that they are read and deleted together with it.
JOBS_INDEX = "refcache/index-of-the-job"
WORKING_INDEX = "refcache/index-inspected"
_LONGEST_TICK = 0.012  # the longest tick of the kernel's clock, in seconds


class SavedIndex(NamedTuple):
    path: Path
    recipe: str
    commit: str
    stamp: int  # in nanoseconds: after we wrote the files, and before the job started


def save_index(git_dir: Path, recipe: str, commit: str) -> None:
    """Save a copy of the index for the next checkout, which can't trust the job's.

    The copy's time must be later than that of every file we wrote, so this may wait for a tick of the clock.
    """
    index, saved = git_dir / "index", git_dir / f"refcache/index-{recipe}-{commit}"
    saved.write_bytes(index.read_bytes())
    written, deadline = index.stat().st_mtime_ns, time.monotonic() + _LONGEST_TICK
    while saved.stat().st_mtime_ns <= written and time.monotonic() < deadline:
        time.sleep(0.0005)
        os.utime(saved)


def saved_index(git_dir: Path) -> SavedIndex | None:
    for file in _our_indexes(git_dir):
        _, recipe, *rest = file.name.split("-")
        if len(rest) == 1 and len(rest[0]) in (40, 64) and file.is_file(follow_symlinks=False):
            return SavedIndex(Path(file.path), recipe, rest[0], file.stat().st_mtime_ns)
    return None


def drop_indexes(git_dir: Path) -> None:
    """Delete our saved indexes. Call this before git writes a file, which makes them wrong."""
    for file in _our_indexes(git_dir):
        remove(file.path)


def _our_indexes(git_dir: Path) -> list[os.DirEntry[str]]:
    files = scan(git_dir / "refcache") if is_real_dir(git_dir) and is_real_dir(git_dir / "refcache") else []
    return [file for file in files if file.name.startswith("index-")]


def tracked_paths(git: Git, git_dir: Path) -> set[str]:
    """The paths in the job's index and in ours. `git` must belong to a repository that is already reset."""
    paths: set[str] = set()
    for index in (git_dir / "index", *(file.path for file in _our_indexes(git_dir))):
        with suppress(GitError):
            reader = git.with_variables(GIT_INDEX_FILE=str(index))
            paths.update(reader.run("ls-files", "-z").split("\0")[:-1])
    return paths


def with_indexed_inode(git: Git, inodes: dict[str, int]) -> set[str]:
    """The paths that still have the inode that the index records. It records only the low 32 bits."""
    entry = r"([^\0]*)\0  ctime: .*\n  mtime: .*\n  dev: \d+\tino: (\d+)\n.*\n  size: .*\n"
    indexed = dict(re.findall(entry, git.run("ls-files", "-z", "--debug")))
    return {path for path, inode in inodes.items() if indexed.get(path) == str(inode & 0xFFFFFFFF)}


def submodule_contents(git: Git, root: Path, git_dir: Path, paths: Iterable[str]) -> set[str]:
    """The tracked files and `.git` links of the submodules that are among these paths, at any depth."""
    found = set()
    for path in paths:
        if read_small(f"{root}/{path}/.git").startswith(b"gitdir: "):
            found.add(f"{path}/.git")
            if module := module_of(root / path, git_dir):
                inside = tracked_paths(git, module)
                inside |= submodule_contents(git, root / path, module, inside)
                found.update(f"{path}/{name}" for name in inside)
    return found


def module_of(path: Path, git_dir: Path) -> Path | None:
    """The repository under `git_dir/modules` that a folder's `.git` link names."""
    link = read_small(f"{path}/.git").strip()
    if not link.startswith(b"gitdir: ") or b"\0" in link:
        return None
    module = Path(os.path.realpath(path / os.fsdecode(link[8:])))
    return module if module.is_relative_to(git_dir / "modules") else None


def count_files(git_dir: Path) -> int:
    """The number of tracked files, from the header of the index."""
    with suppress(OSError), open(git_dir / "index", "rb", buffering=0) as index:
        return int.from_bytes(index.read(12)[8:], "big")
    return 0
