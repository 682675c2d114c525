"""Reading the git directories in a workspace. A job wrote them, so we only read them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import GitError
from refcache.base.events import Work
from refcache.base.system.files import read_small, scan

# Whatever git does to a checkout, it writes one of these or a lock file beside them.
_GIT_FILES = ("", "/HEAD", "/index", "/FETCH_HEAD", "/config", "/logs/HEAD")


def checkouts_in(folders: Iterable[Path], known: Iterable[Path] = ()) -> list[Path]:
    """Return the folders that have a `.git`, from among `folders`, their direct subfolders and `known`."""
    candidates = set(map(str, known))
    for folder in folders:
        candidates.add(str(folder))
        with suppress(OSError):
            candidates.update(item.path for item in scan(folder) if item.is_dir(follow_symlinks=False))
    return [Path(folder) for folder in sorted(candidates) if os.path.lexists(f"{folder}/.git")]


def last_git_activity(checkouts: Iterable[Path]) -> float:
    latest = 0.0
    for checkout in checkouts:
        for name in _GIT_FILES:
            with suppress(OSError):
                latest = max(latest, os.lstat(f"{checkout}/.git{name}").st_mtime)
    return latest


def _paths_in(file: Path, beside: Path, prefix: str = "") -> Iterator[Path]:
    for line in os.fsdecode(read_small(file)).splitlines():
        if line.startswith(prefix) and line.isprintable() and (path := line.removeprefix(prefix)):
            yield Path(os.path.realpath(beside / path))


def linked_worktrees(checkout: Path) -> Iterator[Path]:
    """The checkout's linked worktrees that still exist. Removing the checkout would break them."""
    with suppress(OSError):
        for folder in map(Path, scan(checkout / ".git/worktrees")):
            yield from (file.parent for file in _paths_in(folder / "gitdir", folder) if os.path.isfile(file))


def sources_of(checkout: Path) -> Iterator[Path]:
    """The other folders that a checkout needs: its git directory if that is elsewhere, and
    those that it borrows objects from.
    """
    objects = checkout / ".git/objects"
    yield from _paths_in(checkout / ".git", checkout, "gitdir: ")
    yield from _paths_in(objects / "info/alternates", objects)


def has_unpushed_commits(checkout: Path, work: Work) -> bool:
    """Whether the checkout has commits that are on no remote-tracking branch. Also True if git can't tell."""
    from refcache.git.runner import Git

    # With no transport allowed, nothing in the job's config can make git run a program.
    git = Git(work, git_dir=checkout / ".git").with_variables(GIT_ALLOW_PROTOCOL="none")
    # The brackets make a pattern, which may match nothing. Without them git would add `/*`.
    ours = ("--branches", "--glob=refs/stas[h]", "HEAD")
    try:
        return bool(git.run("rev-list", "-1", "--ignore-missing", *ours, "--not", "--remotes", "--").strip())
    except GitError:
        return True
