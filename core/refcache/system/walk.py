"""One walk of a workspace: its size folder by folder, as `du -x` counts, and what stands in a prune's way."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from stat import S_ISDIR

from refcache.base.compat import SLOTS
from refcache.base.events import Work
from refcache.system.mounts import mount_points

MOUNTED = "a mount, which is not entered"
_FILES_BETWEEN_CHECKS = 2000


@dataclass(eq=False, **SLOTS)
class Folder:
    """Its size and its count of files include those of its folders."""

    name: str
    location: str
    size_bytes: int
    files: int = 0
    folders: list[Folder] = field(default_factory=list, repr=False)
    problem: str | None = None  # why its content is not counted

    @property
    def path(self) -> Path:
        return Path(self.location)


@dataclass(**SLOTS)
class LinkedFile:
    path: str
    size: int
    names: int
    names_here: int = 1


class Walk:
    def __init__(self, root: Path, work: Work) -> None:
        self._work = work
        status = root.lstat()
        self._device = status.st_dev
        self._links: dict[int, LinkedFile] = {}
        self._own_bytes = status.st_blocks * 512
        self.top = Folder(root.name, str(root), self._own_bytes)
        self.mounts = {point for point in mount_points() if point.startswith(f"{root}/")}
        self.checkouts: list[Path] = []
        self.owners = {status.st_uid: [self.top]}  # the folders of each user id
        self.inodes = {(status.st_dev, status.st_ino)}  # of the folders
        found = [self.top]
        for folder in found:
            if not folder.problem:
                self._read(folder)
                found += folder.folders
        for folder in reversed(found):
            for child in folder.folders:
                folder.size_bytes += child.size_bytes
                folder.files += child.files
        self.problems = [folder for folder in found if folder.problem and folder.problem != MOUNTED]

    @property
    def shared(self) -> list[LinkedFile]:
        """Files that have hard links outside."""
        return [file for file in self._links.values() if file.names_here < file.names]

    @property
    def freeable_bytes(self) -> int:
        return self.top.size_bytes - self._own_bytes - sum(file.size for file in self.shared)

    def _read(self, folder: Folder) -> None:
        self._work.check()
        try:
            descriptor = os.open(folder.location, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            try:
                self._count(folder, descriptor)
            finally:
                os.close(descriptor)
        except FileNotFoundError:
            pass
        except OSError as error:
            folder.problem = f"can't be read ({error.strerror})"

    def _count(self, folder: Folder, descriptor: int) -> None:
        """This loop runs for every file, so it does the least that it can for a plain one."""
        blocks = files = 0
        with os.scandir(descriptor) as items:
            for item in items:
                try:
                    status = item.stat(follow_symlinks=False)
                except FileNotFoundError:
                    continue
                if S_ISDIR(status.st_mode):
                    self._add_folder(folder, item.name, status)
                    continue
                files += 1
                if status.st_nlink == 1 or self._is_first_name(folder, item.name, status):
                    blocks += status.st_blocks
                if not files % _FILES_BETWEEN_CHECKS:
                    self._work.check()
        folder.size_bytes += blocks * 512
        folder.files = files

    def _add_folder(self, parent: Folder, name: str, status: os.stat_result) -> None:
        folder = Folder(name, f"{parent.location}/{name}", status.st_blocks * 512)
        parent.folders.append(folder)
        if status.st_dev != self._device or folder.location in self.mounts:
            self.mounts.add(folder.location)
            folder.size_bytes, folder.problem = 0, MOUNTED
            return
        self.owners.setdefault(status.st_uid, []).append(folder)
        self.inodes.add((status.st_dev, status.st_ino))
        if name == ".git":
            self.checkouts.append(parent.path)

    def _is_first_name(self, folder: Folder, name: str, status: os.stat_result) -> bool:
        if known := self._links.get(status.st_ino):
            known.names_here += 1
            return False
        path = f"{folder.location}/{name}"
        self._links[status.st_ino] = LinkedFile(path, status.st_blocks * 512, status.st_nlink)
        return True


def files_in(folder: Folder) -> list[tuple[str, int]]:
    """The name and size of all in a folder that is not one itself. A walk keeps none, to stay small."""
    found = []
    if not folder.problem:
        with suppress(OSError), os.scandir(folder.location) as items:
            for item in items:
                with suppress(OSError):
                    if not item.is_dir(follow_symlinks=False):
                        found.append((item.name, item.stat(follow_symlinks=False).st_blocks * 512))
    return found
