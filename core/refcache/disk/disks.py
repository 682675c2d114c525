"""Disks, with the figures that `df` gives."""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from refcache.store.config import MOST_INODES_KEPT_FREE, FreeSpace


@dataclass(frozen=True)
class Disk:
    path: str  # where it is mounted
    total_bytes: int
    used_bytes: int
    free_bytes: int  # to a plain user; the file system keeps the rest for root
    total_inodes: int = 0  # 0 where there is no limit
    free_inodes: int = 0

    @classmethod
    def at(cls, path: str) -> Disk:
        found = os.statvfs(path)
        total, used, free = (
            blocks * found.f_frsize
            for blocks in (found.f_blocks, found.f_blocks - found.f_bfree, found.f_bavail)
        )
        return cls(path, total, used, free, found.f_files, found.f_favail)

    @property
    def free_to_root(self) -> int:
        """Unlike `free_bytes`, it moves while the disk is over 100% full."""
        return self.total_bytes - self.used_bytes

    @property
    def fullness(self) -> float:
        """Df's Use%, from 0 to 1."""
        return self.used_bytes / (self.used_bytes + self.free_bytes or 1)

    def inode_floor(self, floor: FreeSpace) -> int:
        return floor.of_inodes(self.total_bytes, self.total_inodes)

    def is_below(self, floor: FreeSpace) -> bool:
        return self.free_bytes < floor.of(self.total_bytes) or self.free_inodes < self.inode_floor(floor)

    @property
    def may_lack_inodes(self) -> bool:
        """Whether any floor could ask for more."""
        return self.free_inodes < self.total_inodes * MOST_INODES_KEPT_FREE


def read_disks(paths: Iterable[str]) -> tuple[Disk, ...]:
    """Without any that has been unmounted, or is closed to this user."""
    found = []
    for path in sorted(set(paths)):
        with suppress(OSError):
            found.append(Disk.at(path))
    return tuple(found)
