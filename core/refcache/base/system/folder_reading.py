"""Reading folders for their sizes, a batch at a time. The loop runs for every file, so it does little."""

from __future__ import annotations

import os
import stat
from collections.abc import Collection, Mapping

from refcache.base.lean_typing import NamedTuple

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_LARGE_BLOCKS = 2048  # 1 MiB
# In characters. At up to 4 bytes each, this fits the 1,024 bytes that every system allows.
_LONGEST_STEP = 250


class Scope(NamedTuple):
    """What a walk skips, and what it records in addition to the totals."""

    skip: Collection[str] = ()  # mount points, and folders that are counted elsewhere
    deleter: tuple[int, Collection[int]] | None = None  # a user and their groups
    each_folder: bool = False
    now: float = float("inf")  # times after this are ignored
    counted: Mapping[str, Collection[str]] = {}  # by folder, the names in it that are counted already
    # With `each_folder`, a path with more slashes than this is counted in the folder above it.
    deepest: int = 0


class Batch(NamedTuple):
    """The results for some folders, as plain values that `marshal` can send between processes."""

    blocks: int  # without those of `links`
    files: int
    folders: int
    changed: float
    read: float
    links: list[tuple[int, int, int, str, str]]  # inode, its count of names, blocks, folder, name
    locked: list[tuple[str, int, int]]  # a folder that the deleter can't change, its blocks and files
    rows: list[tuple[str, int, int, float]]  # each folder, its blocks, its files and their latest change
    checkouts: list[str]
    not_entered: list[str]
    problems: list[tuple[str, str]]
    large: list[tuple[int, str]]  # the blocks and path of each large file that has one name
    unread: list[str]
    git_files: list[str]  # folders with a file called .git, as a submodule or a worktree has
    oldest: float  # The earliest ctime of a file. Unpacking an archive can set an mtime, but not a ctime.


def open_folder(path: str) -> int:
    """Open a folder, even if its path is longer than the system allows."""
    if len(path) <= _LONGEST_STEP:
        return os.open(path, _FOLDER)
    above = None
    try:
        while len(path) > _LONGEST_STEP and (cut := path.find("/", _LONGEST_STEP // 2)) > 0:
            outer, above = above, os.open(path[:cut], os.O_RDONLY | os.O_DIRECTORY, dir_fd=above)
            path = path[cut + 1 :]
            if outer is not None:
                os.close(outer)
        return os.open(path, _FOLDER, dir_fd=above)
    finally:
        if above is not None:
            os.close(above)


def may_change(folder: os.stat_result, user: int, groups: Collection[int]) -> bool:
    """Whether the user can delete what is in a folder. Its owner always can, after making it writable."""
    shift = 3 if folder.st_gid in groups else 0
    return folder.st_uid == user or (folder.st_mode >> shift & 7 == 7 and not folder.st_mode & 0o1000)


def _locked_in(
    path: str, folder: os.stat_result, blocks: int, files: int, user: int, groups: Collection[int]
) -> list[tuple[str, int, int]]:
    """What the user can't delete in another user's folder.

    With a mode such as 1777, they can delete only their own files.
    """
    if not folder.st_mode & stat.S_ISVTX or folder.st_mode >> (3 if folder.st_gid in groups else 0) & 7 != 7:
        return [(path, blocks, files)]
    try:
        with os.scandir(path) as entries:
            statuses = [entry.stat(follow_symlinks=False) for entry in entries]
    except OSError:
        return [(path, blocks, files)]
    others = [status for status in statuses if status.st_uid != user]
    held = [status for status in others if not stat.S_ISDIR(status.st_mode)]
    held_blocks = sum(status.st_blocks for status in held if status.st_nlink == 1)
    return [(path, folder.st_blocks + held_blocks, len(held))] if others else []


def read_folders(waiting: list[str], scope: Scope, most_files: int) -> Batch:
    """Read the `waiting` folders and those below them, and stop after about `most_files` entries."""
    out = Batch(0, 0, 0, 0, 0, [], [], [], [], [], [], [], waiting, [], 0)
    all_blocks = all_files = folders = 0
    latest = read = 0.0
    oldest = float("inf")
    now, skip, links = scope.now, scope.skip, out.links
    while waiting and all_files + folders < most_files:
        path = waiting.pop()
        try:
            descriptor = open_folder(path)
        except OSError as error:
            if not isinstance(error, (FileNotFoundError, NotADirectoryError)):
                out.problems.append((path, f"can't be read ({error.strerror})"))
            continue
        own = os.fstat(descriptor)
        blocks, files, prefix = own.st_blocks, 0, path.rstrip("/")
        changed = own.st_mtime if own.st_mtime <= now else 0.0
        before, counted = len(waiting), scope.counted.get(path)
        try:
            for item in os.scandir(descriptor):
                if counted and item.name in counted:
                    continue
                try:
                    status = item.stat(follow_symlinks=False)
                except FileNotFoundError:
                    continue
                if status.st_mode & 0o170000 == 0o040000:
                    inner = f"{prefix}/{item.name}"
                    outside = status.st_dev != own.st_dev or inner in skip
                    (out.not_entered if outside else waiting).append(inner)
                    continue
                files += 1
                if item.name == ".git":
                    out.git_files.append(path)
                if status.st_ctime < oldest:
                    oldest = status.st_ctime
                if status.st_nlink == 1:
                    blocks += status.st_blocks
                    if status.st_blocks >= _LARGE_BLOCKS:
                        out.large.append((status.st_blocks, f"{prefix}/{item.name}"))
                else:
                    links.append((status.st_ino, status.st_nlink, status.st_blocks, path, item.name))
                if changed < status.st_mtime <= now:
                    changed = status.st_mtime
                # Ignore a symlink's access time. It changes whenever someone reads the link, as our own
                # search does.
                if read < status.st_atime <= now and not item.is_symlink():
                    read = status.st_atime
        except OSError as error:
            out.problems.append((path, f"can't be read ({error.strerror})"))
        finally:
            os.close(descriptor)
        all_blocks, all_files, folders = all_blocks + blocks, all_files + files, folders + 1
        latest = max(latest, changed)
        if path.endswith("/.git"):
            out.checkouts.append(path[:-5])
        if scope.each_folder:
            out.rows.append((path, blocks, files, changed))
        if (files or len(waiting) > before) and scope.deleter and not may_change(own, *scope.deleter):
            out.locked.extend(_locked_in(path, own, blocks, files, *scope.deleter))
    return out._replace(
        blocks=all_blocks, files=all_files, folders=folders, changed=latest, read=read, oldest=oldest
    )
