"""Allocated sizes, counted as `du` counts them."""

from __future__ import annotations

import os
import stat
from pathlib import Path
from typing import NamedTuple

from refcache.store.files import scan


class Size(NamedTuple):
    allocated: int
    linked: int  # the part that has hard links elsewhere, which deleting this doesn't free

    @property
    def freeable(self) -> int:
        return self.allocated - self.linked


def measure(*paths: str | Path) -> Size:
    allocated = 0
    links: dict[int, tuple[int, int]] = {}  # inode: names not yet seen, bytes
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
            links[status.st_ino] = (links.get(status.st_ino, (status.st_nlink, 0))[0] - 1, size)
    return Size(allocated, sum(size for unseen, size in links.values() if unseen))


def disk_space(path: Path) -> tuple[int, int]:
    """Total and available bytes on the file system that holds, or would hold, `path`."""
    existing = next(folder for folder in (path, *path.parents) if os.path.exists(folder))
    status = os.statvfs(existing)
    return status.f_blocks * status.f_frsize, status.f_bavail * status.f_frsize
