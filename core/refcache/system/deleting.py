"""The renames and deletions that empty a workspace. They run as the job's user, and return what failed.

Every step names a file by an open folder, so a symlink that appears meanwhile leads nowhere.
"""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Iterable
from contextlib import suppress

from refcache.system.files import unique_name

# What a prune calls a file or folder that it has set aside to delete.
DOOMED_PREFIX = ".refcache-removing-"
FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_MOST_PROBLEMS = 3


def set_aside(workspace: int, emptied: int | None, bin_name: str) -> list[str]:
    """Take everything away by rename: into a new folder of `emptied`, or else to a name that no job uses."""
    mode = os.fstat(workspace).st_mode
    if mode & stat.S_IRWXU != stat.S_IRWXU:
        with suppress(PermissionError):
            os.fchmod(workspace, stat.S_IMODE(mode) | stat.S_IRWXU)
    bin_folder = None
    if emptied is not None:
        with suppress(OSError):
            os.mkdir(bin_name, 0o700, dir_fd=emptied)
            bin_folder = os.open(bin_name, FOLDER, dir_fd=emptied)
    # Without .git, any checkout starts afresh, so even a power cut here can't pass for a whole workspace.
    for name in sorted(os.listdir(workspace), key=lambda name: name != ".git"):
        try:
            _move(name, workspace, bin_folder)
        except OSError as error:
            # A full disk may have no room even for a new name.
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EXDEV)
            if problems := delete(workspace, [name]) if full else [f"{name}: {error.strerror}"]:
                return problems
    return []


def _move(name: str, workspace: int, bin_folder: int | None) -> None:
    if bin_folder is not None:
        with suppress(OSError):
            return os.rename(name, name, src_dir_fd=workspace, dst_dir_fd=bin_folder)
    return os.rename(name, DOOMED_PREFIX + unique_name(), src_dir_fd=workspace, dst_dir_fd=workspace)


def delete_doomed(workspace: int) -> list[str]:
    return delete(workspace, [name for name in os.listdir(workspace) if name.startswith(DOOMED_PREFIX)])


def delete(parent: int, names: Iterable[str]) -> list[str]:
    """Delete all that can be. One folder is open at a time, so no tree is too deep."""
    problems: list[str] = []
    trail: list[tuple[str, os.stat_result, list[str]]] = []  # a name, the folder that it is in, its siblings
    folder, waiting = os.dup(parent), list(names)

    def note(name: str, error: OSError) -> None:
        if error.errno != errno.ENOENT and len(problems) < _MOST_PROBLEMS:
            problems.append("/".join([*(step[0] for step in trail), name]) + f": {error.strerror}")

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
        inner, folder = folder, os.open("..", FOLDER, dir_fd=folder) if trail else os.dup(parent)
        os.close(inner)
        if not os.path.samestat(os.fstat(folder), expected):
            return [f"{name}: It was moved meanwhile"]
        try:
            os.rmdir(name, dir_fd=folder)
        except OSError as error:
            if not problems:
                note(name, error)
    os.close(folder)
    return problems


def _remove_or_open(folder: int, name: str) -> int | None:
    """Returns the descriptor of a folder that has to be emptied first."""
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
        # A mount point answers EBUSY, even that of a bind mount from the same device.
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
    if status.st_mode & stat.S_IRWXU != stat.S_IRWXU and 0 != os.geteuid() == status.st_uid:
        os.chmod(name, stat.S_IRWXU, dir_fd=folder)
    inner = os.open(name, FOLDER, dir_fd=folder)
    if os.fstat(inner).st_dev != os.fstat(folder).st_dev:
        os.close(inner)
        raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))
    return inner
