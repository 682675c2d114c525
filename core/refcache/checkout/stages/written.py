"""The third stage: the files are those of a commit. Files that were right already stay untouched."""

from __future__ import annotations

import os
import stat
import time
from typing import NamedTuple

from refcache.checkout.stages.found import Found
from refcache.checkout.stages.indexes import saved_indexes, submodule_contents, tracked_paths
from refcache.checkout.stages.modules import jobs_own_submodules
from refcache.checkout.stages.prepared import Objects, Prepared, prepare
from refcache.checkout.stages.recipe import filtered_paths, new_file_mode, recipe_for
from refcache.checkout.tree import Tree, change_times, parents_of, read_tree, remove_tracked, sweep
from refcache.errors import Failure, GitError
from refcache.git.gitdir import write_files, write_ref
from refcache.git.runner import Git
from refcache.store.checkout_state import STATE_FILE
from refcache.store.files import make_accessible, read_small, remove


class Preview(NamedTuple):
    """The reading that writing will need, done for a commit near the wanted one while the remote is asked."""

    tree: Tree
    change_times: dict[str, int]


class Written(NamedTuple):
    prepared: Prepared
    tree: Tree
    recipe: str

    def save_index(self) -> None:
        """For the next checkout, which can't trust the job's."""
        target = self.prepared.found.target
        if target.sparse:
            return
        index, saved = target.git_dir / "index", target.git_dir / f"refcache/index-{self.recipe}"
        saved.write_bytes(index.read_bytes())
        # Git tells by the index's time which files could have changed without showing it.
        status = index.stat()
        os.utime(saved, ns=(status.st_atime_ns, status.st_mtime_ns))


def look_ahead(found: Found, git: Git, commit: str) -> Preview:
    tree = read_tree(git, commit)
    return Preview(tree, {} if found.is_empty else change_times(found.target.path, tree.files))


def write(prepared: Prepared, git: Git, commit: str, preview: Preview | None = None) -> Written:
    found, git_dir = prepared.found, prepared.found.target.git_dir
    written = _describe(prepared, git, commit, preview.tree if preview else None)
    tracked = set() if found.clean else tracked_paths(git, git_dir)
    saved = git_dir / f"refcache/index-{written.recipe}"
    intact = None
    if saved.is_file() and not saved.is_symlink() and not found.target.sparse:
        os.replace(saved, git_dir / "index")
        intact = _intact_files(written, git, preview.change_times if preview else {})
    _replace_files(written, git, intact, tracked, clear=not found.is_empty)
    return written


def move_on(guess: Written, git: Git, commit: str) -> Written:
    """Correct a guess that was written into an empty directory."""
    if guess.tree.commit == commit:
        return guess
    written = _describe(guess.prepared, git, commit, guess.tree)
    target = guess.prepared.found.target
    usable = written.recipe == guess.recipe and not target.sparse
    if usable:
        # Nobody has touched the files, so git needn't read those that are as new as the index.
        os.utime(target.git_dir / "index", (time.time() + 2,) * 2)
    _replace_files(written, git, written.tree.files if usable else None, set(), clear=True)
    return written


def _describe(prepared: Prepared, git: Git, commit: str, near: Tree | None) -> Written:
    write_ref(prepared.found.target.git_dir, "HEAD", commit)
    tree = read_tree(git, commit, near)
    return Written(prepared, tree, recipe_for(prepared, tree))


def _intact_files(written: Written, git: Git, known_times: dict[str, int]) -> set[str] | None:
    """The files that git may judge by the restored index. None if that index is of no use."""
    found, files = written.prepared.found, written.tree.files
    root = found.target.path
    indexed_at = (found.target.git_dir / "index").stat().st_mtime_ns
    # Git compares whole seconds, so it would miss a chmod made right after the last checkout.
    times = known_times | change_times(root, files - known_times.keys())
    touched = {path for path, changed_at in times.items() if changed_at > indexed_at}
    mode = new_file_mode(written.prepared)
    unharmed = {path for path in touched if _looks_as_written(f"{root}/{path}", indexed_at, mode)}
    try:
        if unharmed:
            # As after `chown -R`. Git reads them, and need not write those that are still right.
            git.run("update-index", "-q", "--ignore-submodules", "--ignore-missing", "--refresh")
        return files - (touched - unharmed) - filtered_paths(git, found.remote.machine)
    except GitError:
        return None


def _looks_as_written(path: str, indexed_at: int, mode: int) -> bool:
    try:
        status = os.lstat(path)
    except OSError:
        return False
    right_mode = stat.S_ISLNK(status.st_mode) or status.st_mode in (mode, mode | (mode & 0o444) >> 2)
    return right_mode and status.st_nlink == 1 and status.st_mtime_ns <= indexed_at


def _replace_files(
    written: Written, git: Git, intact: set[str] | None, tracked: set[str], *, clear: bool
) -> None:
    git_dir = written.prepared.found.target.git_dir
    if intact is None:
        remove(git_dir / "index")
    if clear:
        _clear(written, git, intact, tracked)
    for stale in saved_indexes(git_dir):
        remove(stale)
    try:
        write_files(git, written.tree.commit)
    except GitError as error:
        if intact is None or error.failure not in (Failure.DAMAGE, Failure.OTHER):
            raise
        # The fault may be the index's, so try without it before blaming the objects.
        _replace_files(written, git, None, tracked, clear=True)


def _clear(written: Written, git: Git, intact: set[str] | None, tracked: set[str]) -> None:
    found, tree = written.prepared.found, written.tree
    root, git_dir = found.target.path, found.target.git_dir
    submodules = set(tree.submodules) if found.target.wants_submodules(found.job) else set()
    files = intact or set()
    if found.clean:
        folders = parents_of(submodules) if intact is None else tree.folders
        new_folder_mode = (git_dir / "objects/info").stat().st_mode
        sweep(root, files | {".git"}, folders, {".git", *submodules}, new_folder_mode)
        return
    submodules |= jobs_own_submodules(root, git_dir, tree.submodules)
    make_accessible(root)
    # A file may have taken a submodule's place, so look among all that was tracked.
    inside = submodule_contents(git, root, git_dir, tracked - submodules)
    remove_tracked(root, ((tracked | tree.files) - files - submodules) | inside, tree.folders)


def withdraw(found: Found, git: Git) -> None:
    """Leave none of the repository's files. Without `clean`, the job's own files stay."""
    now, root, git_dir = found.again(), found.target.path, found.target.git_dir
    if not (now.holds_this_repository or found.is_empty):
        return
    if found.clean:
        sweep(root)
        remove(git_dir)
        return
    prepare(now, Objects(sha256=b"sha256" in read_small(git_dir / "config")))
    tracked = tracked_paths(git, git_dir)
    remove_tracked(root, tracked | submodule_contents(git, root, git_dir, tracked), ())
    sweep(git_dir, [STATE_FILE], ["refcache"])
