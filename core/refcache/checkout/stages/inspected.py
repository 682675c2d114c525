"""What the last job did to the files. This only reads, so it can run while the remote is asked."""

from __future__ import annotations

import os
import stat
import time
from pathlib import Path

from refcache.base.errors import GitError
from refcache.base.events import Work
from refcache.base.lean_typing import NamedTuple
from refcache.base.parallel import run_both
from refcache.base.system.files import remove
from refcache.checkout.stages.found import Found
from refcache.checkout.stages.indexes import WORKING_INDEX, SavedIndex, saved_index
from refcache.checkout.tree import Tree, read_index
from refcache.git.runner import Git

_SECOND = 10**9


class Inspected(NamedTuple):
    saved: SavedIndex
    tree: Tree  # as the last checkout wrote it
    began: int  # on the file system's clock
    changed: set[str]  # tracked files that were touched in any way, or are gone
    strays: list[str]  # all that isn't tracked, and folders that can't be read
    folder_modes: dict[str, int]


class _Walk(NamedTuple):
    tree: Tree
    changed: set[str]
    strays: list[str]
    folder_modes: dict[str, int]


def inspect(found: Found, git: Git) -> Inspected | None:
    """Find what changed since our last checkout.

    None if we saved no index. `git` must not read the job's config.
    """
    root, git_dir = found.target.path, found.target.git_dir
    if found.target.sparse or not found.holds_this_repository or not (saved := saved_index(git_dir)):
        return None
    try:
        remove(index := git_dir / WORKING_INDEX)
        index.write_bytes(saved.path.read_bytes())
        began = index.stat().st_mtime_ns
        trust_times(index)
        # We have just added a file to this folder. If the folder's time didn't change, this disk doesn't
        # record such changes, and every folder must count as recent.
        recent = saved.stamp // _SECOND * _SECOND if index.parent.stat().st_ctime_ns >= saved.stamp else 0
        git = git.at(git.git_dir, root).with_variables(GIT_INDEX_FILE=str(index))
        walk, differing = run_both(
            lambda work: _walk(
                str(root), read_index(git._replace(work=work), saved.commit), recent, saved.stamp
            ),
            lambda work: _differing(git, work),
            git.work,
        )
    except (GitError, OSError):
        return None
    return Inspected(saved, walk.tree, began, walk.changed | differing, walk.strays, walk.folder_modes)


def trust_times(index: Path) -> None:
    """Date the index in the future, so that git trusts the times in it.

    Git would otherwise read every file that is as new as the index. We check those with more precise times
    ourselves.
    """
    os.utime(index, (time.time() + 2,) * 2)


def _differing(git: Git, work: Work) -> set[str]:
    """The tracked files whose inode, size or times differ from the index. Git checks on all cores."""
    git = git._replace(work=work).configured(("core.preloadIndex", "true"))
    return set(git.run("diff-files", "-z", "--name-only", "--ignore-submodules").split("\0")[:-1])


def _walk(root: str, tree: Tree, recent: int, stamp: int) -> _Walk:
    walk, pending = _Walk(tree, set(), [], {}), [""]
    seen: list[str] = []
    while pending:
        folder = pending.pop()
        prefix = folder and f"{folder}/"
        try:
            status = os.lstat(f"{root}/{folder}")
            names = os.listdir(f"{root}/{folder}") if stat.S_ISDIR(status.st_mode) else None
        except OSError:
            if not folder:
                raise
            names = None
        if names is None:
            walk.strays.append(folder)
            continue
        walk.folder_modes[folder] = status.st_mode
        files = tree.files.intersection(paths := [prefix + name for name in names])
        seen += files
        if len(files) < len(paths):
            others = set(paths) - files
            pending += others & tree.folders
            walk.strays.extend(others - tree.folders)
        # Git compares whole seconds, so it misses a change that was made in the same second as its own write.
        # Writing a file changed its folder's time, so only recent folders can have such files.
        if status.st_ctime_ns >= recent:
            walk.changed.update(path for path in files if _changed_since(f"{root}/{path}", stamp))
    # Treat the files that we didn't find as changed. On a disk that ignores case, git may have matched one
    # under another spelling.
    if len(seen) < len(tree.files):
        walk.changed.update(tree.files.difference(seen))
    return walk


def _changed_since(path: str, stamp: int) -> bool:
    try:
        return os.lstat(path).st_ctime_ns >= stamp
    except OSError:
        return True
