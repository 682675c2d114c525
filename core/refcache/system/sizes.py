"""Allocated sizes, counted as `du` counts them."""

from __future__ import annotations

import os
import stat
from pathlib import Path

from refcache.base.lean_typing import NamedTuple
from refcache.system.files import scan


class Size(NamedTuple):
    allocated: int
    linked: int  # the part that has hard links elsewhere, which deleting this doesn't free

    @property
    def freeable(self) -> int:
        return self.allocated - self.linked


class SharedFile(NamedTuple):
    """A file with hard links outside what was measured. It is freed when its last name goes."""

    inode: tuple[int, int]  # with its device
    names_here: int
    names: int
    size: int


def measure(*paths: str | Path) -> Size:
    allocated, shared = measure_links(*paths)
    return Size(allocated, sum(file.size for file in shared))


def measure_links(*paths: str | Path) -> tuple[int, list[SharedFile]]:
    allocated = 0
    links: dict[int, SharedFile] = {}
    pending = [os.fspath(path) for path in paths]
    while pending:
        current = pending.pop()
        try:
            status = os.lstat(current)
            size = status.st_blocks * 512
            if stat.S_ISDIR(status.st_mode):
                pending += (entry.path for entry in scan(current))
        except OSError:
            continue
        if status.st_ino not in links:
            allocated += size
        if status.st_nlink > 1 and not stat.S_ISDIR(status.st_mode):
            seen = links[status.st_ino].names_here if status.st_ino in links else 0
            links[status.st_ino] = SharedFile((status.st_dev, status.st_ino), seen + 1, status.st_nlink, size)
    return allocated, [file for file in links.values() if file.names_here < file.names]


def disk_space(path: Path) -> tuple[int, int]:
    """Total and available bytes on the file system that holds, or would hold, `path`."""
    existing = next(folder for folder in (path, *path.parents) if os.path.exists(folder))
    status = os.statvfs(existing)
    return status.f_blocks * status.f_frsize, status.f_bavail * status.f_frsize
