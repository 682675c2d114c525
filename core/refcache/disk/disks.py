"""Disks, with the figures that `df` gives."""

from __future__ import annotations

import fcntl
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from refcache.store.config import MOST_INODES_KEPT_FREE, FreeSpace

_BYTES_TO_START, _INODES_TO_START = 100_000_000, 100
_BTRFS_IOC_SYNC = 0x9408
_QUIET_SECONDS = 0.05


@dataclass(frozen=True)
class Disk:
    path: str  # where it is mounted
    total_bytes: int
    used_bytes: int
    free_bytes: int  # free for an ordinary user; the file system reserves the rest for root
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
        """The free bytes including root's reserve.

        Unlike `free_bytes`, this changes even while the disk is over 100% full.
        """
        return self.total_bytes - self.used_bytes

    @property
    def key_of_the_rest(self) -> str:
        """The key that stands for all the other files on this disk that are not listed one by one."""
        return f"rest:{self.path}"

    @property
    def fullness(self) -> float:
        """The Use% column of `df`, as a fraction from 0 to 1."""
        return self.used_bytes / (self.used_bytes + self.free_bytes or 1)

    def inode_floor(self, floor: FreeSpace) -> int:
        return floor.of_inodes(self.total_bytes, self.total_inodes)

    def is_below(self, floor: FreeSpace) -> bool:
        return self.free_bytes < floor.of(self.total_bytes) or self.free_inodes < self.inode_floor(floor)

    def reserve(self, floor: FreeSpace) -> int:
        """Return the part of the floor that matters most: at most 5% of the disk.

        Any idle item may be removed to keep this much free, even if the whole floor is out of reach.
        """
        return min(floor.of(self.total_bytes), self.total_bytes // 20)

    def stops_jobs(self, floor: FreeSpace) -> bool:
        """Whether it is so full that a runner may fail before a job's first step."""
        lacks_inodes = self.free_inodes < min(self.inode_floor(floor), _INODES_TO_START)
        return lacks_inodes or self.free_bytes < min(self.reserve(floor), _BYTES_TO_START)

    @property
    def may_lack_inodes(self) -> bool:
        """Whether so few inodes are free that some value of `min-free` would ask for more."""
        return self.free_inodes < self.total_inodes * MOST_INODES_KEPT_FREE


def read_disks(paths: Iterable[str]) -> tuple[Disk, ...]:
    """The figures of these disks. One that has been unmounted, or is closed to this user, is left out."""
    found = []
    for path in sorted(set(paths)):
        with suppress(OSError):
            found.append(Disk.at(path))
    return tuple(found)


def shares_blocks(file_system: str) -> bool:
    """Whether files may share blocks or be compressed, so that `du` can't tell what deleting frees."""
    return file_system in ("xfs", "btrfs", "zfs", "bcachefs", "f2fs", "overlay")


def settled_disk(path: str, file_system: str, *, until_free: int = 0) -> Disk:
    """A disk's figures, once they reflect what was just deleted.

    Waits briefly for `until_free` bytes to be free.
    """
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            # btrfs frees blocks only as it commits, which it otherwise does every 30 seconds.
            if file_system == "btrfs":
                fcntl.ioctl(descriptor, _BTRFS_IOC_SYNC)
            else:
                os.fsync(descriptor)
        finally:
            os.close(descriptor)
    # XFS frees them in the background, so wait for as long as the figure keeps rising.
    disk, began = Disk.at(path), time.monotonic()
    rose_at = began
    while disk.free_to_root < until_free and time.monotonic() < min(rose_at + _QUIET_SECONDS, began + 2):
        time.sleep(0.002)
        earlier, disk = disk, Disk.at(path)
        if disk.free_to_root > earlier.free_to_root:
            rose_at = time.monotonic()
    return disk
