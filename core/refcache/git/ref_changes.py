"""Changing a mirror's refs.

Git would use a file and a disk block for each, so we write large changes to `packed-refs`.
"""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path

from refcache.base.system.files import remove, scan
from refcache.git.gitdir import write_packed_refs
from refcache.git.refs import Refs
from refcache.git.runner import Git

MOST_LOOSE_REFS = 100
_BLOCK = 4096
_PACKED_LINE = 84  # two object ids, for an annotated tag


def packed_size(names: Collection[str]) -> int:
    return sum(map(len, names)) + len(names) * _PACKED_LINE


def bytes_to_change(old: Refs, moved: Collection[str], gone: Collection[str]) -> int:
    """How many bytes `change_refs` will write. Deleting a ref makes git rewrite `packed-refs`."""
    if len(moved) > MOST_LOOSE_REFS:
        return packed_size(old.targets) + packed_size(moved)
    return len(moved) * _BLOCK + (packed_size(old.targets) if gone else 0)


def change_refs(git: Git, old: Refs, moved: Refs, gone: Collection[str]) -> None:
    """Set the `moved` refs and delete those in `gone`. Needs the write lock.

    `old` is all of the repository's refs. The new objects must already be in the repository.
    """
    assert git.git_dir
    if len(moved.targets) > MOST_LOOSE_REFS and not (git.git_dir / "reftable").exists():
        replace_refs(git.git_dir, _merged(old, moved, gone))
        return
    # We use two transactions, because a single one fails when the branch `a` is replaced by `a/b`.
    deletions = "".join(f"delete {name}\n" for name in gone)
    updates = "".join(f"update {name} {target}\n" for name, target in moved.targets.items())
    for commands in filter(None, (deletions, updates)):
        git.run("update-ref", "--stdin", stdin=os.fsencode(commands))


def _merged(old: Refs, moved: Refs, gone: Collection[str]) -> Refs:
    """The refs after the change.

    A repository can't have both `a` and `a/b`, so the new one replaces the old.
    """
    dropped = {*gone, *moved.targets, *(folder for name in moved.targets for folder in _folders(name))}
    kept = {
        name: target
        for name, target in old.targets.items()
        if name not in dropped and moved.targets.keys().isdisjoint(_folders(name))
    }
    peeled = {name: end for name, end in old.peeled.items() if name in kept}
    peeled |= {name: end for name, end in moved.peeled.items() if name in moved.targets}
    return Refs(kept | moved.targets, peeled)


def _folders(name: str) -> list[str]:
    """The folders below `refs/KIND/` that a ref's name is in."""
    parts = name.split("/")
    return ["/".join(parts[:length]) for length in range(3, len(parts))]


def replace_refs(git_dir: Path, refs: Refs) -> None:
    write_packed_refs(new := git_dir / "packed-refs.new", refs)
    with open(new, "rb") as file:
        os.fsync(file.fileno())
    os.replace(new, git_dir / "packed-refs")
    # Remove the loose refs. They would override packed ones, even those of another case on a disk that
    # ignores case.
    for kind in scan(git_dir / "refs"):
        for entry in scan(kind.path) if kind.is_dir(follow_symlinks=False) else [kind]:
            remove(entry.path)
