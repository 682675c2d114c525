"""What a commit has in it, and clearing a directory of everything else."""

from __future__ import annotations

import os
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from refcache.base.errors import GitError, RefcacheError
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import is_real_dir, make_accessible, owner_of, remove, scan
from refcache.git.runner import Git

_CONVERSION_FILES = (".gitattributes", ".lfsconfig")


class Tree(NamedTuple):
    commit: str
    files: set[str]
    folders: set[str]
    submodules: dict[str, str]  # path: commit
    conversions: dict[str, str]  # The files that decide how other files are written, as path: blob.

    def add(self, mode: str, object_id: str, path: str) -> None:
        if mode == "040000":
            self.folders.add(path)
        elif mode == "160000":
            self.submodules[path] = object_id
        else:
            self.files.add(path)
            if path.endswith(_CONVERSION_FILES):
                self.conversions[path] = object_id


def read_tree(git: Git, commit: str, near: Tree | None = None) -> Tree:
    """List a commit's files. Given the tree of a commit `near` it, only the difference is read."""
    if near and near.commit == commit:
        return near
    if near:
        with suppress(GitError):  # the repository may no longer have that commit
            return _apply_difference(git, near, commit)
    listing = git.run("ls-tree", "-r", "-z", "--full-tree", f"{commit}^{{commit}}")
    return _parse(commit, listing, len("100644 blob \t"))


def read_index(git: Git, commit: str) -> Tree:
    """List the files in the index.

    This is quicker than `read_tree`, and needs none of the commit's objects.
    """
    return _parse(commit, git.run("ls-files", "-z", "--stage"), len("100644  0\t"))


def _parse(commit: str, listing: str, width: int) -> Tree:
    """Parse the output of ls-tree or ls-files. A path starts after `width` characters and an object id.

    For speed, only the few lines of submodules (mode 160000) and of conversion files are fully parsed.
    """
    lines, start = listing.split("\0")[:-1], width + len(commit)
    tree = Tree(commit, {line[start:] for line in lines if line[1] != "6"}, set(), {}, {})
    for line in [line for line in lines if line[1] == "6" or line.endswith(_CONVERSION_FILES)]:
        details, _, path = line.partition("\t")
        tree.add(details[:6], max(details.split(), key=len), path)
    direct = {path.rpartition("/")[0] for path in tree.files} - {""}
    tree.folders.update(direct, parents_of([*direct, *tree.submodules]))
    return tree


def _apply_difference(git: Git, old: Tree, commit: str) -> Tree:
    options = ("-r", "-t", "-z", "--raw", "--no-abbrev", "--no-renames", "--ignore-submodules=none")
    fields = git.run("diff-tree", *options, old.commit, f"{commit}^{{commit}}").split("\0")[:-1]
    changes = list(zip(fields[::2], fields[1::2]))
    touched = {path for _, path in changes}
    tree = Tree(
        commit,
        old.files - touched,
        old.folders - touched,
        *({path: kept[path] for path in kept.keys() - touched} for kept in (old.submodules, old.conversions)),
    )
    for details, path in changes:
        _, mode, _, object_id, status = details.split()
        if status != "D":
            tree.add(mode, object_id, path)
    return tree


def parents_of(paths: Iterable[str]) -> set[str]:
    """Every folder that any of these relative paths is in."""
    found = set()
    for path in paths:
        while (path := path.rpartition("/")[0]) and path not in found:
            found.add(path)
    return found


def sweep(
    root: Path,
    files: Container[str] = (),
    folders: Container[str] = (),
    whole: Container[str] = (),
    folder_mode: int = 0,
) -> None:
    """Remove all but these files and folders. Folders in `whole` stay with everything in them.

    Unlike `git clean`, this also takes a `.git` inside a tracked folder, and read-only folders.
    """
    pending = [""]
    with naming_the_owner():
        while pending:
            prefix = pending.pop()
            make_accessible(f"{root}/{prefix}")
            for entry in scan(f"{root}/{prefix}"):
                path = prefix + entry.name
                if not entry.is_dir(follow_symlinks=False):
                    if path not in files:
                        remove(entry.path)
                elif path in folders:
                    if folder_mode and entry.stat().st_mode != folder_mode:
                        with suppress(PermissionError):
                            os.chmod(entry.path, folder_mode)
                    pending.append(f"{path}/")
                elif path not in whole:
                    remove(entry.path)


def remove_tracked(root: Path, paths: Iterable[str], folders: Iterable[str]) -> None:
    """Remove these paths and the folders that they leave empty, and make `folders` writable again."""
    # The paths come from an index that a job wrote, so they may lead anywhere.
    to_remove = [
        path for path in paths if not {"", ".", "..", ".git"} & set(path.removesuffix("/.git").split("/"))
    ]
    emptied = parents_of(to_remove)
    reachable = {""}
    with naming_the_owner():
        for folder in sorted(emptied.union(folders)):
            if folder.rpartition("/")[0] in reachable and is_real_dir(root / folder):
                make_accessible(root / folder)
                reachable.add(folder)
        for path in to_remove:
            place = root / path
            removable = not is_real_dir(place) or not scan(place)
            if path.rpartition("/")[0] in reachable and removable:
                remove(place)
    for folder in sorted(emptied & reachable, reverse=True):
        with suppress(OSError):
            os.rmdir(root / folder)


@contextmanager
def naming_the_owner() -> Iterator[None]:
    """Turn a PermissionError into an error that says who owns the file or folder in the way."""
    try:
        yield
    except PermissionError as error:
        path = os.fspath(error.filename)
        folder = os.path.dirname(path.rstrip("/"))
        culprit = path if os.access(folder, os.W_OK | os.X_OK) else folder
        while not os.path.lexists(culprit):  # The path may be too long for the system to look up.
            path = culprit = os.path.dirname(culprit)
        raise RefcacheError(
            f"Can't clean {path}: {culprit} belongs to {owner_of(culprit)}.",
            "Remove it as that user. Containers that run as root often leave such files.",
        ) from None
