"""Bringing the files of an inspected directory to a commit, touching only what differs."""

from __future__ import annotations

import os
import stat
from contextlib import suppress

from refcache.base.system.files import is_real_dir, remove
from refcache.checkout.stages.clearing import kept_submodules, new_folder_mode, remove_only_tracked
from refcache.checkout.stages.indexes import WORKING_INDEX, drop_indexes, with_indexed_inode
from refcache.checkout.stages.inspected import Inspected
from refcache.checkout.stages.prepared import Prepared
from refcache.checkout.stages.recipe import filtered_paths, new_file_mode
from refcache.checkout.tree import Tree, naming_the_owner
from refcache.git.runner import Git
from refcache.git.writing import switch_files, write_files, write_some_files


def update_files(prepared: Prepared, git: Git, before: Inspected, tree: Tree, tracked: set[str]) -> None:
    """Update the files from `before` to `tree`.

    Without `clean`, `tracked` tells which files are not the job's own.
    """
    found = prepared.found
    root, git_dir = found.target.path, found.target.git_dir
    os.replace(git_dir / WORKING_INDEX, git_dir / "index")
    perhaps_unchanged = _perhaps_unchanged(prepared, git, before)
    to_rewrite = (before.changed - perhaps_unchanged) | filtered_paths(git, found.remote.machine)
    # `write_with_lfs` may have removed .lfsconfig since the inspection.
    to_rewrite.update(path for path in tree.conversions if not os.path.lexists(root / path))
    if found.clean:
        _remove_all_else(prepared, before, tree, to_rewrite)
    else:
        remove_only_tracked(found, git, tree, tracked, (tracked - tree.files) | to_rewrite)
    drop_indexes(git_dir)
    if perhaps_unchanged:
        _refresh_index(git, before, perhaps_unchanged)
        write_files(git, tree.commit)
        return
    untouched = (git_dir / "index").stat().st_mtime_ns
    if before.tree.commit != tree.commit:
        switch_files(git, before.tree.commit, tree.commit)
    write_some_files(git, to_rewrite & tree.files)
    if (git_dir / "index").stat().st_mtime_ns == untouched:
        os.utime(git_dir / "index", ns=(before.began,) * 2)
    for path in tree.submodules:
        (root / path).mkdir(parents=True, exist_ok=True)


def _perhaps_unchanged(prepared: Prepared, git: Git, before: Inspected) -> set[str]:
    """The changed files whose content may still be right, as after `chown -R` or `cp -al`."""
    root, mode = prepared.found.target.path, new_file_mode(prepared)
    alone, linked = set(), {}
    for path in before.changed:
        with suppress(OSError):
            status = os.lstat(f"{root}/{path}")
            right_mode = stat.S_ISLNK(status.st_mode) or status.st_mode in (mode, mode | (mode & 0o444) >> 2)
            if not right_mode or status.st_mtime_ns > before.saved.stamp:
                continue
            if status.st_nlink == 1:
                alone.add(path)
            else:
                linked[path] = status.st_ino
    # A hard link counts only if it is still our own inode. Otherwise the next job would write into some other
    # file.
    return alone | (with_indexed_inode(git, linked) if linked else set())


def _remove_all_else(prepared: Prepared, before: Inspected, tree: Tree, to_rewrite: set[str]) -> None:
    root, wanted_mode = prepared.found.target.path, new_folder_mode(prepared.found)
    kept = {".git", *(path for path in kept_submodules(prepared.found, tree) if is_real_dir(root / path))}
    to_remove = {*before.strays, *to_rewrite, *(before.tree.folders - tree.folders)} - kept
    with naming_the_owner():
        for folder, mode in before.folder_modes.items():
            if folder and mode != wanted_mode:
                with suppress(PermissionError):
                    os.chmod(root / folder, wanted_mode)
        for path in to_remove:
            # Only remove inside folders that the inspection saw. Any other is gone, or is a symlink that may
            # lead anywhere.
            if path.rpartition("/")[0] in before.folder_modes:
                remove(f"{root}/{path}")


def _refresh_index(git: Git, before: Inspected, paths: set[str]) -> None:
    """Have git compare the content of these files, so that it doesn't rewrite those that are still right."""
    assert git.git_dir and git.work_tree
    os.utime(git.git_dir / "index", ns=(before.saved.stamp,) * 2)
    git.run("update-index", "-q", "--ignore-submodules", "--ignore-missing", "--refresh")
    for folder in {path.rpartition("/")[0] for path in paths} & before.folder_modes.keys():
        with suppress(OSError):
            # This makes the next inspection check the times of this folder's files.
            os.utime(git.work_tree / folder)
