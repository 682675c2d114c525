"""What the indexes of a reused workspace tell: which files were tracked."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from refcache.errors import GitError
from refcache.git.runner import Git
from refcache.store.files import read_small, scan

# Named like our saved ones, so that it is read and dropped with them.
JOBS_INDEX = "refcache/index-of-the-job"


def saved_indexes(git_dir: Path) -> list[Path]:
    return [Path(file.path) for file in scan(git_dir / "refcache") if file.name.startswith("index-")]


def tracked_paths(git: Git, git_dir: Path) -> set[str]:
    """The paths in the job's index and in ours. `git` must belong to a repository that is already reset."""
    paths: set[str] = set()
    for index in (git_dir / "index", *saved_indexes(git_dir)):
        with suppress(GitError):
            reader = git.with_variables(GIT_INDEX_FILE=str(index))
            paths.update(reader.run("ls-files", "-z").split("\0")[:-1])
    return paths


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
