"""What the indexes of a reused workspace tell: which files were tracked, and whether they can stay."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from refcache.checkout.tree import Tree
from refcache.errors import GitError
from refcache.git.runner import Git
from refcache.store.files import read_small, scan
from refcache.urls import digest


def saved_indexes(git_dir: Path) -> list[Path]:
    return [Path(file.path) for file in scan(git_dir / "refcache") if file.name.startswith("index-")]


def tracked_paths(git: Git, git_dir: Path) -> set[str]:
    """The paths in the job's index and in ours. `git` must belong to a repository that is already reset."""
    paths: set[str] = set()
    for index in (git_dir / "index", *saved_indexes(git_dir)):
        with suppress(GitError):
            reader = git._replace(env=(*git.env, ("GIT_INDEX_FILE", str(index))))
            paths.update(reader.run("ls-files", "-z").split("\0")[:-1])
    return paths


def submodule_contents(git: Git, root: Path, git_dir: Path, paths: Iterable[str]) -> set[str]:
    """The tracked files and `.git` links of the submodules that are among these paths, at any depth."""
    found = set()
    for path in paths:
        link = read_small(f"{root}/{path}/.git").strip()
        if link.startswith(b"gitdir: ") and b"\0" not in link:
            found.add(f"{path}/.git")
            module = Path(os.path.realpath(root / path / os.fsdecode(link[8:])))
            if module.is_relative_to(git_dir / "modules"):
                inside = tracked_paths(git, module)
                inside |= submodule_contents(git, root / path, module, inside)
                found.update(f"{path}/{name}" for name in inside)
    return found


def recipe_for(root: Path, git_dir: Path, tree: Tree, *, lfs: bool, clean: bool) -> str:
    """A name for all that decides how files are written, other than their own content."""
    user = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    configs = (os.environ.get("GIT_CONFIG_GLOBAL", "~/.gitconfig"), f"{user}/git/config", "/etc/gitconfig")
    settings = b"\n".join(_read(config) for config in configs)
    untracked = (
        () if clean else {".gitattributes", *(f"{path}/.gitattributes" for path in tree.folders)} - tree.files
    )
    ingredients = (
        lfs,
        sorted(tree.conversions.items()),
        # Only these lines: jobs add others to the global config all the time.
        re.findall(rb"(?im)^\s*(?:autocrlf|eol|attributesfile)\b.*", settings),
        _read(f"{user}/git/attributes"),
        sorted((path, text) for path in untracked if (text := read_small(root / path))),
        (git_dir / "config").stat().st_mode,  # just written, so it shows the umask
    )
    return digest(repr(ingredients), 16)


def _read(path: str) -> bytes:
    return read_small(os.path.realpath(os.path.expanduser(path)))
