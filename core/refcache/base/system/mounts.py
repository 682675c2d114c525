"""What is mounted where, from the kernel's table. Device numbers alone would miss a bind mount."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

_LOCAL_TYPES = ("ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "bcachefs")
_NETWORK_TYPES = ("nfs", "cifs", "smb", "ceph", "fuse.", "9p", "virtiofs", "lustre", "gpfs")


class Mount(NamedTuple):
    device: str
    root: str  # the folder of the file system that is mounted; "/" unless it is a bind mount
    point: str
    type: str
    options: str
    writable: bool

    @property
    def is_on_the_network(self) -> bool:
        return self.type.startswith(_NETWORK_TYPES)

    @property
    def is_local(self) -> bool:
        return self.type in _LOCAL_TYPES


class Address(NamedTuple):
    """Where a file is within its file system: the same from every container, and through every mount."""

    device: str
    path: str


def upwards(path: str) -> Iterator[str]:
    """An absolute path, then each folder above it."""
    while path not in ("", "/"):
        yield path
        path = path.rpartition("/")[0]
    yield "/"


def _unescaped(field: bytes) -> str:
    if b"\\" in field:
        field = re.sub(rb"\\([0-3][0-7]{2})", lambda code: bytes([int(code[1], 8)]), field)
    return os.fsdecode(field)


class MountTable:
    """The mounts that one process sees. Empty where there is no /proc."""

    def __init__(self, text: bytes) -> None:
        self.by_point: dict[str, Mount] = {}
        self._addresses: dict[str, Address] = {}
        for line in text.splitlines():
            with suppress(ValueError):
                device, root, point, flags = map(_unescaped, line.split(b" ")[2:6])
                kind, _, options = map(_unescaped, line.partition(b" - ")[2].split(b" ")[:3])
                self.by_point[point] = Mount(device, root, point, kind, options, flags.startswith("rw"))

    @classmethod
    def ours(cls) -> MountTable:
        return cls(read_mount_table("self"))

    def holding(self, path: str) -> Mount | None:
        """The mount that a path is on."""
        return next((self.by_point[point] for point in upwards(path) if point in self.by_point), None)

    def type_of(self, path: str) -> str:
        mount = self.holding(path)
        return mount.type if mount else ""

    def address_of(self, path: str) -> Address:
        if path not in self._addresses:
            self._addresses[path] = self._find_address(path)
        return self._addresses[path]

    def _find_address(self, path: str) -> Address:
        if not (mount := self.holding(path)):
            return Address("", path)
        below = path[len(mount.point.rstrip("/")) :]
        return Address(mount.device, f"{mount.root.rstrip('/')}{below}".rstrip("/") or "/")

    def inside(self, folder: str) -> str | None:
        """A mount point below this folder, if there is one."""
        return min((point for point in self.by_point if point.startswith(f"{folder}/")), default=None)

    def disk_of(self, path: str) -> str:
        """The main mount point of the file system that a path is on.

        It is the same through any bind mount or subvolume.
        """
        if not (mount := self.holding(path)):
            return next(folder for folder in upwards(path) if os.path.ismount(folder))
        same = (other for other in self.by_point.values() if other.device == mount.device)
        points = sorted(same, key=lambda other: (other.root != "/", len(other.point)))
        return next((other.point for other in points if os.path.isdir(other.point)), mount.point)

    def local_disks(self) -> set[str]:
        mounts = (mount for mount in self.by_point.values() if mount.is_local and mount.writable)
        return {disk for mount in mounts if os.path.isdir(disk := self.disk_of(mount.point))}


def read_mount_table(pid: str) -> bytes:
    with suppress(OSError), open(f"/proc/{pid}/mountinfo", "rb") as table:
        return table.read()
    return b""
