"""Finding a workspace's build output: what `git clean -ffdx` would take from its checkouts."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from refcache.base.errors import CancelledError, RefcacheError
from refcache.base.events import Work
from refcache.base.system.files import read_small, scan
from refcache.base.system.folder_reading import Scope
from refcache.base.system.mounts import upwards
from refcache.base.system.sizes import Walk
from refcache.base.units import DAY, HOUR
from refcache.disk.recorded_sizes import OutputSize
from refcache.disk.workspaces.checkouts import sources_of
from refcache.disk.workspaces.directories import Directory
from refcache.store.checkout_state import STATE_FILE

_MOST_CHECKOUTS = 200
_LISTING_SECONDS = 120
# For this long after a job's last write, reads count as the job's own. Its last steps, such as an upload,
# still read files.
_READS_BY_THE_JOB = HOUR


class BuildOutput(NamedTuple):
    paths: list[str]  # each file or folder that goes whole
    walk: Walk  # the walk of `paths`
    size: OutputSize

    def by_folder(self) -> dict[str, set[str]]:
        names: dict[str, set[str]] = {}
        for folder, name in map(os.path.split, self.paths):
            names.setdefault(folder, set()).add(name)
        return names


def find_build_output(found: Directory, seen: Iterable[str], scope: Scope, work: Work) -> BuildOutput:
    """Find and measure a workspace's build output. `seen` has the checkouts that an earlier walk found.

    A folder that holds a checkout is kept whole, since a job must not find half of it.
    """
    known = {Path(path) for path in (*map(str, found.checkouts), *seen) if _is_checkout(path)}
    paths, listed = _untracked_in_all(known, found.root, work)
    needed = {*known, *listed, *(source for checkout in listed for source in sources_of(checkout))}
    paths = _without_holders(paths, [*map(str, needed), *scope.skip])
    walk = Walk(paths, work, scope, parallel=True)
    if nested := [*walk.checkouts, *filter(_is_linked_checkout, walk.git_files)]:
        paths = _without_holders(paths, nested)
        walk = Walk(paths, work, scope, parallel=True)
    is_cleaned = _began_by_cleaning(found, set(paths), walk.oldest) and _notes_reads(found.root)
    size = OutputSize(walk.size_bytes, walk.freeable_bytes, walk.freeable_inodes, walk.read, is_cleaned)
    return BuildOutput(paths, walk, size)


def is_dead(size: OutputSize, last_used: float, now: float) -> bool:
    """Whether the next job would delete the output, and nothing has read it since the last job."""
    is_unread = size.read <= last_used + _READS_BY_THE_JOB
    return size.is_cleaned_by_jobs and now - last_used >= DAY and is_unread


def _untracked_in_all(checkouts: set[Path], root: Path, work: Work) -> tuple[list[str], set[Path]]:
    """Return the untracked paths, and the checkouts that they were listed from."""
    untracked: set[str] = set()
    listed: set[Path] = set()
    waiting = sorted(checkouts, reverse=True)  # `pop` returns each checkout before those inside it
    while waiting and len(listed) < _MOST_CHECKOUTS:
        checkout = waiting.pop()
        is_ours = checkout.is_relative_to(root) and os.path.realpath(checkout) == str(checkout)
        if checkout in listed or not is_ours or not untracked.isdisjoint(upwards(str(checkout.parent))):
            continue
        listed.add(checkout)
        for name in _untracked_in(checkout, work):
            path = f"{checkout}/{name.rstrip('/')}"
            if name.endswith("/") and _is_checkout(path):
                waiting.append(Path(path))
                checkouts.add(Path(path))
            else:
                untracked.add(path)
        waiting += _submodules_of(checkout)
    return sorted(untracked), listed


def _untracked_in(checkout: Path, work: Work) -> list[str]:
    """Return the checkout's untracked paths, or none if git can't tell.

    A checkout with no index is skipped, since git would call every file untracked.
    """
    from refcache.git.runner import Git

    if not _has_an_index(checkout):
        return []
    # The job's config can't make this run a program: listing runs no hook or filter, `Git` turns the file
    # monitor off, and no fetch is allowed.
    git = Git(work, git_dir=checkout / ".git", work_tree=checkout).with_variables(GIT_ALLOW_PROTOCOL="none")
    try:
        names = git.run("ls-files", "-z", "--others", "--directory", stall_timeout=_LISTING_SECONDS)
    except CancelledError:
        raise
    except (RefcacheError, OSError):
        return []
    return [name for name in names.split("\0") if name not in ("", "./")]


def _has_an_index(checkout: Path) -> bool:
    git_dir = checkout / ".git"
    if git_dir.is_file():
        git_dir = next(sources_of(checkout), git_dir)
    with suppress(OSError):
        return stat.S_ISREG((git_dir / "index").lstat().st_mode)
    return False


def _submodules_of(checkout: Path) -> Iterator[Path]:
    for path in re.findall(
        r"(?m)^\s*path\s*=\s*(\S.*?)\s*$", os.fsdecode(read_small(checkout / ".gitmodules"))
    ):
        if path.isprintable() and os.path.lexists(checkout / path / ".git"):
            yield checkout / path


def _is_checkout(folder: str) -> bool:
    return os.path.isdir(f"{folder}/.git") or _is_linked_checkout(folder)


def _is_linked_checkout(folder: str) -> bool:
    """Whether `.git` is a symlink or a `gitdir:` file.

    Its existence is not enough: some tools leave an empty file called .git, only to keep git out.
    """
    return os.path.islink(f"{folder}/.git") or read_small(f"{folder}/.git").startswith(b"gitdir:")


def _without_holders(paths: list[str], needed: Iterable[str]) -> list[str]:
    holders = {folder for path in needed for folder in upwards(path)}
    return [path for path in paths if path not in holders]


def _began_by_cleaning(found: Directory, output: set[str], oldest_file: float) -> bool:
    """Whether the last job began by deleting the previous job's output.

    We conclude that if it reused an earlier job's clone, and no file of the output is older than its
    checkout. We can't see a workflow's `clean: false`, but we can see the old files that it leaves. After a
    clone's first job there is no evidence either way.
    """
    git_dirs = [checkout / ".git" for checkout in found.checkouts]
    checked_out = _times(
        git_dir / name for git_dir in git_dirs for name in ("HEAD", "FETCH_HEAD", STATE_FILE)
    )
    cloned: list[float] = []
    for folder in (*git_dirs, *found.checkouts):
        with suppress(OSError):
            cloned += _times(Path(entry.path) for entry in scan(folder) if entry.path not in output)
    if not (checked_out and cloned):
        return False
    return min(cloned) + HOUR < max(checked_out) <= oldest_file


def _times(files: Iterable[Path]) -> list[float]:
    times = []
    for file in files:
        with suppress(OSError):
            times.append(file.lstat().st_mtime)
    return times


def _notes_reads(folder: Path) -> bool:
    """Whether the folder's disk records access times.

    On a disk mounted with noatime, a site that is served from the output would look unused.
    """
    with suppress(OSError):
        return not os.statvfs(folder).f_flag & getattr(os, "ST_NOATIME", 0)
    return False
