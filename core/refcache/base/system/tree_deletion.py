"""Deleting a tree of any depth. Only one folder is open at a time, and no full path is used.

No symlink is followed, even one that appears meanwhile, and no mount is entered.
"""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Iterable

# A prune renames what it is about to delete to a name that starts with this.
DOOMED_PREFIX = ".refcache-removing-"
FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_MOST_PROBLEMS = 3
_SUBVOLUME_INODE = 256


def delete_trees(parent: int, names: Iterable[str]) -> list[OSError]:
    """Delete as much as possible. Returns the first few failures, with paths relative to `parent`."""
    problems: list[OSError] = []
    # For each folder that we are inside: its name, its parent's status, and what is left to delete in the
    # parent.
    trail: list[tuple[str, os.stat_result, list[str]]] = []
    folder, waiting = os.dup(parent), list(names)

    def note(name: str, error: OSError) -> None:
        if error.errno != errno.ENOENT and len(problems) < _MOST_PROBLEMS:
            path = "/".join([*(step[0] for step in trail), name])
            problems.append(OSError(error.errno, error.strerror, path))

    while waiting or trail:
        if waiting:
            name = waiting.pop()
            try:
                if (inner := _remove_or_open(folder, name)) is not None:
                    trail.append((name, os.fstat(folder), waiting))
                    os.close(folder)
                    folder, waiting = inner, os.listdir(inner)
            except OSError as error:
                note(name, error)
            continue
        name, expected, waiting = trail.pop()
        inner = folder
        try:
            folder = os.open("..", FOLDER, dir_fd=inner) if trail else os.dup(parent)
        except FileNotFoundError:  # another process is deleting the same tree, and is ahead of us
            return problems
        finally:
            os.close(inner)
        if not os.path.samestat(os.fstat(folder), expected):
            os.close(folder)
            return [OSError(errno.ESTALE, "It was moved meanwhile", name)]
        try:
            os.rmdir(name, dir_fd=folder)
        except OSError as error:
            if not problems:
                note(name, error)
    os.close(folder)
    return problems


def _remove_or_open(folder: int, name: str) -> int | None:
    """Remove a file or an empty folder.

    A folder that has to be emptied first is opened, and its descriptor returned.
    """
    try:
        os.unlink(name, dir_fd=folder)
        return None
    except (IsADirectoryError, PermissionError):
        status = os.stat(name, dir_fd=folder, follow_symlinks=False)
        if not stat.S_ISDIR(status.st_mode):
            raise
    try:
        os.rmdir(name, dir_fd=folder)
        return None
    except OSError as error:
        # Go on only if the folder isn't empty. This keeps us out of mounts: rmdir fails on a mount point with
        # EBUSY, even for a bind mount from the same device, which the check of st_dev below would miss.
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
    is_closed = status.st_mode & stat.S_IRWXU != stat.S_IRWXU
    if is_closed and os.geteuid() != 0 and status.st_uid == os.geteuid():
        os.chmod(name, stat.S_IRWXU, dir_fd=folder)
    inner = os.open(name, FOLDER, dir_fd=folder)
    # Another device means a mount, except for a btrfs subvolume.
    if (opened := os.fstat(inner)).st_dev != os.fstat(folder).st_dev and opened.st_ino != _SUBVOLUME_INODE:
        os.close(inner)
        raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))
    return inner
