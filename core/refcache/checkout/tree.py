"""What a commit has in it, and clearing a directory of everything else."""

from __future__ import annotations

import os
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from refcache.errors import RefcacheError
from refcache.git.runner import Git
from refcache.store.files import is_real_dir, make_accessible, owner_of, remove, scan


class Tree(NamedTuple):
    files: set[str]
    folders: set[str]
    submodules: dict[str, str]  # path: commit
    conversions: str  # the files that decide how other files are written


def read_tree(git: Git, commit: str) -> Tree:
    files, folders, submodules, conversions = set(), set(), {}, []
    for line in git.run("ls-tree", "-r", "-t", "-z", "--full-tree", f"{commit}^{{commit}}").split("\0")[:-1]:
        details, _, path = line.partition("\t")
        if details[7] == "b":
            files.add(path)
            if path.endswith((".gitattributes", ".lfsconfig")):
                conversions.append(line)
        elif details[7] == "t":
            folders.add(path)
        else:
            submodules[path] = details.rpartition(" ")[2]
    return Tree(files, folders, submodules, "\0".join(conversions))


def parents_of(paths: Iterable[str]) -> set[str]:
    found = set()
    for path in paths:
        while (path := path.rpartition("/")[0]) and path not in found:
            found.add(path)
    return found


def sweep(
    root: Path, files: Container[str] = (), folders: Container[str] = (), whole: Container[str] = ()
) -> None:
    """Remove all but these files and folders. Folders in `whole` stay with everything in them.

    Unlike `git clean`, this also takes a `.git` inside a tracked folder, and read-only folders.
    """
    pending = [""]
    with _naming_the_owner():
        while pending:
            prefix = pending.pop()
            make_accessible(f"{root}/{prefix}")
            for entry in scan(f"{root}/{prefix}"):
                path = prefix + entry.name
                if not entry.is_dir(follow_symlinks=False):
                    if path not in files:
                        os.unlink(entry.path)
                elif path in folders:
                    pending.append(f"{path}/")
                elif path not in whole:
                    remove(entry.path)


def remove_tracked(root: Path, paths: Iterable[str], folders: Iterable[str]) -> None:
    """Remove these paths and the folders that they leave empty, and make `folders` writable again."""
    # The paths come from an index that a job wrote, so they may lead anywhere.
    doomed = [path for path in paths if not {"", ".", "..", ".git"} & set(path.split("/"))]
    emptied = parents_of(doomed)
    reachable = {""}
    with _naming_the_owner():
        for folder in sorted(emptied.union(folders)):
            if folder.rpartition("/")[0] in reachable and is_real_dir(root / folder):
                make_accessible(root / folder)
                reachable.add(folder)
        for path in doomed:
            place = root / path
            # A folder is either untracked files, which stay, or a submodule, which has a .git file.
            removable = not is_real_dir(place) or (place / ".git").is_file() or not scan(place)
            if path.rpartition("/")[0] in reachable and removable:
                remove(place)
    for folder in sorted(emptied & reachable, reverse=True):
        with suppress(OSError):
            os.rmdir(root / folder)


@contextmanager
def _naming_the_owner() -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        path = error.filename
        folder = os.path.dirname(path.rstrip("/"))
        culprit = path if os.access(folder, os.W_OK | os.X_OK) else folder
        raise RefcacheError(
            f"Can't clean {path}: {culprit} belongs to {owner_of(culprit)}.",
            "Remove it as that user. Containers that run as root often leave such files.",
        ) from None
