"""Reading a repository's refs from their files. With many refs, that is much quicker than `git show-ref`."""

from __future__ import annotations

import os
from pathlib import Path

from refcache.base.system.files import walk_files
from refcache.git.refs import TAGS, Refs

_HEADER = "# pack-refs with: peeled fully-peeled sorted "
_MOST_LOOSE = 100


def read_ref_files(git_dir: Path) -> Refs | None:
    """Read the refs, or return None if git must be asked instead.

    That happens if the files have an unusual form, or if a tag is not in `packed-refs`.
    """
    try:
        # Read loose refs first, as git does. A ref that is being packed meanwhile is then found in one of the
        # two places.
        loose = _loose(git_dir)
        packed = git_dir / "packed-refs"
        header, *lines = _text(packed).split("\n") if packed.exists() else (_HEADER, "")
        head = _text(git_dir / "HEAD").removeprefix("ref:").strip()
        if loose is None or header != _HEADER or lines.pop() or (git_dir / "reftable").exists():
            return None
        targets, peeled, name = {}, {}, ""
        for line in lines:
            if line[0] == "^":
                peeled[name] = line[1:]
            else:
                value, name = line.split(" ")
                targets[name] = value
        targets |= loose
        ids = [*targets.values(), *peeled.values()]
        bytes.fromhex("".join(ids))
    except (OSError, ValueError, IndexError):
        return None
    if not set(map(len, ids)) <= {40, 64} or not peeled.keys().isdisjoint(loose):
        return None
    return Refs(targets, peeled, head if head in targets or not head.startswith("refs/") else "")


def _loose(git_dir: Path) -> dict[str, str] | None:
    top = len(f"{git_dir}/")
    files = [file.path for file in walk_files(git_dir / "refs")]
    if len(files) > _MOST_LOOSE or any(
        file.startswith(TAGS, top) or file.endswith(".lock") for file in files
    ):
        return None
    return {file[top:]: _text(file).strip() for file in files}


def _text(path: str | Path) -> str:
    with open(path, "rb", buffering=0) as file:
        return os.fsdecode(file.read())
