"""The size of files and folders as `du -x` counts it, and how much deleting them would free."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from refcache.base.events import Work
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import nearest_existing
from refcache.base.system.folder_reading import Batch, Scope, may_change, read_folders

# Fewer files than this take less time than starting processes does.
_FEW_FILES = 2000
# A package store has a million hard links. Past this many, only the paths of large ones are kept.
_MANY_LINKS, _LARGE_BLOCKS = 2000, 512
_NAME_BITS = 32
_MOST_LARGE_FILES = 20
_WHOLE_TREE = Scope()


class Size(NamedTuple):
    allocated: int
    linked: int  # the part that has hard links elsewhere, which deleting this doesn't free

    @property
    def freeable(self) -> int:
        return self.allocated - self.linked


class SharedFile(NamedTuple):
    """A file with hard links outside what was measured. It is freed when its last link is deleted."""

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
    status = os.statvfs(nearest_existing(path))
    return status.f_blocks * status.f_frsize, status.f_bavail * status.f_frsize


def bytes_of_file(path: str) -> int:
    """What one file takes on its disk. 0 if it is gone."""
    try:
        return os.lstat(path).st_blocks * 512
    except (OSError, ValueError):
        return 0


class LinkedFile(NamedTuple):
    """A file that has names outside the walk too."""

    path: str  # empty if it was not kept
    inode: int
    names_here: int
    names: int
    size: int


class Walk:
    """Measures the given trees when it is created. It keeps only totals, so its memory use stays small."""

    def __init__(
        self, tops: Iterable[str | Path], work: Work, scope: Scope = _WHOLE_TREE, *, parallel: bool = False
    ) -> None:
        self.size_bytes = self.files = self.folders = 0
        self.changed = self.read = 0.0  # the latest modification time and the latest access time
        self.oldest = float("inf")  # the earliest ctime of a file
        self.checkouts: list[str] = []
        self.git_files: list[str] = []
        self.largest: list[tuple[int, str]] = []  # blocks and path, of files that have one name
        self.not_entered: list[str] = []
        self.problems: list[tuple[str, str]] = []
        self.rows: dict[str, tuple[int, int, float]] = {}  # by folder: bytes, files and the latest change
        self.locked_bytes = self.locked_files = 0  # what the scope's deleter can't delete
        self._scope = scope
        self._staying: set[str] = set()  # the folders that remain because they hold such files
        # By inode: its blocks, its count of names and the names seen so far, packed into one number to save
        # memory.
        self._links: dict[int, int] = {}
        self._link_paths: dict[int, str] = {}
        self._folder_bytes = 0
        self._tops: set[str] = set()
        self.extend(tops, work, scope, parallel=parallel)

    def extend(self, tops: Iterable[str | Path], work: Work, scope: Scope, *, parallel: bool = False) -> None:
        """Add these to the sums. `scope.counted` must name whatever in them has been walked already."""
        self._scope = scope
        new = {os.fspath(top) for top in tops} - self._tops
        self._tops |= new
        waiting = [top for top in new if self._is_folder_else_count(top)]
        while waiting:
            work.check()
            self._add(read_folders(waiting, scope, _FEW_FILES))
            if waiting and parallel:
                from refcache.base.system.reader_pool import read_in_parallel

                for batch in read_in_parallel(waiting, scope, work):
                    self._add(batch)

    def shared(self) -> Iterator[LinkedFile]:
        for inode, packed in self._links.items():
            rest, seen = divmod(packed, 1 << _NAME_BITS)
            blocks, names = divmod(rest, 1 << _NAME_BITS)
            yield LinkedFile(self._link_paths.get(inode, ""), inode, seen, names, blocks * 512)

    @property
    def freeable_bytes(self) -> int:
        staying = self.locked_bytes + len(self._staying) * self._folder_bytes
        return max(self.size_bytes - staying - sum(file.size for file in self.shared()), 0)

    @property
    def freeable_inodes(self) -> int:
        staying = self.locked_files + len(self._staying) + sum(file.names_here for file in self.shared())
        return max(self.files + self.folders - staying, 0)

    def _is_folder_else_count(self, top: str) -> bool:
        """Returns whether `top` is a folder. If it is a file, it is counted at once."""
        try:
            status = os.lstat(top)
            if stat.S_ISDIR(status.st_mode):
                self._folder_bytes = min(status.st_blocks * 512, status.st_blksize)
                return True
            deleter = self._scope.deleter
            if deleter and not may_change(os.stat(os.path.dirname(top)), *deleter):
                self.locked_bytes += status.st_blocks * 512
                self.locked_files += 1
        except OSError:
            return False
        self.files += 1
        self.oldest = min(self.oldest, status.st_ctime)
        self._add_link(status.st_ino, status.st_nlink, status.st_blocks, *os.path.split(top))
        self.changed = max(self.changed, status.st_mtime if status.st_mtime <= self._scope.now else 0)
        if status.st_atime <= self._scope.now and not stat.S_ISLNK(status.st_mode):
            self.read = max(self.read, status.st_atime)
        return False

    def _add(self, batch: Batch) -> None:
        self.size_bytes += batch.blocks * 512
        self.files += batch.files
        self.folders += batch.folders
        self.changed, self.read = max(self.changed, batch.changed), max(self.read, batch.read)
        self.oldest = min(self.oldest, batch.oldest)
        self.checkouts += batch.checkouts
        self.git_files += batch.git_files
        self.largest = sorted(self.largest + batch.large, reverse=True)[:_MOST_LARGE_FILES]
        self.not_entered += batch.not_entered
        self.problems += batch.problems
        for folder, blocks, files, changed in batch.rows:
            self._add_to_row(folder, blocks, files, changed)
        for link in batch.links:
            self._add_link(*link)
        for folder, blocks, files in batch.locked:
            self.locked_bytes += max(blocks * 512 - self._folder_bytes, 1)
            self.locked_files += files
            self._keep_with_parents(folder)
        if self._scope.deleter:
            for folder, _ in batch.problems:
                self._keep_with_parents(os.path.dirname(folder))

    def _add_to_row(self, folder: str, blocks: int, files: int, changed: float) -> None:
        if deepest := self._scope.deepest:
            folder = "/".join(folder.split("/")[: deepest + 1])
        size, earlier_files, earlier_change = self.rows.get(folder, (0, 0, 0.0))
        self.rows[folder] = (size + blocks * 512, earlier_files + files, max(earlier_change, changed))

    def _keep_with_parents(self, folder: str) -> None:
        while folder not in self._staying and folder != "/":
            self._staying.add(folder)
            folder = folder if folder in self._tops else os.path.dirname(folder)

    def _add_link(self, inode: int, names: int, blocks: int, folder: str, name: str) -> None:
        if inode not in self._links:
            self.size_bytes += blocks * 512
            self._links[inode] = (blocks << _NAME_BITS | names) << _NAME_BITS
            if len(self._link_paths) < _MANY_LINKS or blocks >= _LARGE_BLOCKS:
                self._link_paths[inode] = f"{folder}/{name}"
            if self._scope.each_folder:
                self._add_to_row(folder, blocks, 0, 0)
        self._links[inode] += 1
        if self._links[inode] % (1 << _NAME_BITS) >= names:
            del self._links[inode]
            self._link_paths.pop(inode, None)
