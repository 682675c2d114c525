"""Allocated sizes, counted as `du` counts them."""

from __future__ import annotations

import os
from pathlib import Path

from refcache.base.events import Work
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.walk import Walk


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
    walk = Walk(paths, Work())
    return Size(walk.size_bytes, sum(file.size for file in walk.shared()))


def shared_files(folder: Path) -> list[SharedFile]:
    device = folder.lstat().st_dev
    linked = Walk([folder], Work()).shared()
    return [SharedFile((device, file.inode), file.names_here, file.names, file.size) for file in linked]


def disk_space(path: Path) -> tuple[int, int]:
    """Total and available bytes on the file system that holds, or would hold, `path`."""
    existing = next(folder for folder in (path, *path.parents) if os.path.exists(folder))
    status = os.statvfs(existing)
    return status.f_blocks * status.f_frsize, status.f_bavail * status.f_frsize


def bytes_of_file(path: str) -> int:
    """What one file takes on its disk. 0 if it is gone."""
    try:
        return os.lstat(path).st_blocks * 512
    except (OSError, ValueError):
        return 0
