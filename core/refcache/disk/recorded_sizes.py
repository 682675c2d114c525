"""The sizes of folders outside the cache, kept from one walk to the next."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from refcache.base.system.files import read_record, scan
from refcache.base.system.sizes import SharedFile, Walk, bytes_of_file
from refcache.base.units import DAY
from refcache.base.urls import digest
from refcache.store.directory import Store

# Only the largest hard-linked files are recorded, such as packs and LFS objects. We assume that removing the
# others frees nothing.
_MOST_SHARED_FILES = 500
_MOST_CHECKOUTS = 200
_LIFETIME = 90 * DAY


class OutputSize(NamedTuple):
    """The size of the build output in a workspace."""

    size_bytes: int = 0
    freeable_bytes: int = 0
    inodes: int = 0
    read: float = 0  # when a file of it was last read
    is_cleaned_by_jobs: bool = False  # the workspace's last job began by deleting the previous job's output

    @classmethod
    def from_record(cls, value: object) -> OutputSize | None:
        if not isinstance(value, list) or len(value) != len(cls._fields):
            return None
        is_sound = all(type(number) in (int, float, bool) and 0 <= number < 2**63 for number in value)
        return (
            cls(int(value[0]), int(value[1]), int(value[2]), value[3], bool(value[4])) if is_sound else None
        )


class Measurement(NamedTuple):
    stamp: str
    size_bytes: int
    freeable_bytes: int
    inodes: int
    others_bytes: int
    locked_bytes: int  # in folders that the user who would delete them can't change
    deletable_files: int
    changed: float
    read: float
    # Each file that also has hard links elsewhere, with its number of links in this item.
    linked: dict[str, int]
    checkouts: list[str]
    large_files: dict[str, int]  # the largest few, with their bytes
    measured_at: float
    output: OutputSize | None = None

    @classmethod
    def of(cls, walk: Walk, stamp: str) -> Measurement:
        from heapq import nlargest

        largest = nlargest(_MOST_SHARED_FILES, (f for f in walk.shared() if f.path), key=lambda f: f.size)
        return cls(
            stamp,
            walk.size_bytes,
            walk.freeable_bytes,
            walk.freeable_inodes,
            sum(file.size - file.size * file.names_here // file.names for file in walk.shared()),
            walk.locked_bytes,
            walk.files - walk.locked_files,
            walk.changed,
            walk.read,
            {file.path: file.names_here for file in largest},
            walk.checkouts[:_MOST_CHECKOUTS],
            {path: blocks * 512 for blocks, path in walk.largest},
            time.time(),
        )

    @property
    def is_sound(self) -> bool:
        """Whether the record's values are of the right type and size. Jobs can write these records."""
        if not (isinstance(self.linked, dict) and isinstance(self.large_files, dict)):
            return False
        sizes = (*self[1:7], *self.linked.values(), *self.large_files.values())
        moments = (self.changed, self.read, self.measured_at)
        return (
            all(type(size) is int and 0 <= size < 2**63 for size in sizes)
            and all(type(moment) in (int, float) and 0 <= moment < 2**34 for moment in moments)
            and isinstance(self.checkouts, list)
            and all(isinstance(path, str) and "\0" not in path for path in self.checkouts)
        )

    def growth_of_large_files(self) -> list[int]:
        """Return the change in bytes of each large file that has changed since the walk.

        A deleted file has size 0.
        """
        return list(filter(None, (bytes_of_file(path) - size for path, size in self.large_files.items())))

    def shared_files(self) -> list[SharedFile]:
        """The hard-linked files as they are now.

        Their other names may have been removed since the measuring.
        """
        files = []
        for path, names in self.linked.items():
            with suppress(OSError, ValueError):
                status = os.lstat(path)
                inode = (status.st_dev, status.st_ino)
                files.append(SharedFile(inode, names, status.st_nlink, status.st_blocks * 512))
        return files


class RecordedSizes:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._folder = store.home / "sizes"
        # The measurements that couldn't be saved, kept so that we still measure each item only once.
        self._unsaved: dict[str, Measurement] = {}
        self._has_swept = False

    def _file(self, key: str) -> Path:
        # Each user has records of their own, since they can read and delete different files.
        return self._folder / f"{digest(f'{os.uname().nodename}:{os.geteuid()}:{key}', 16)}.json"

    def get(self, key: str) -> Measurement | None:
        if known := self._unsaved.get(key):
            return known
        record = read_record(self._file(key))
        if record and "measured_at" not in record:  # an earlier release wrote it
            with suppress(OSError):
                record |= {"large_files": {}, "measured_at": self._file(key).stat().st_mtime}
        found = Measurement._make(map(record.get, Measurement._fields))
        return found._replace(output=OutputSize.from_record(found.output)) if found.is_sound else None

    def save(self, key: str, measurement: Measurement) -> None:
        self._unsaved[key] = measurement
        with suppress(OSError):
            if self._store.keeps_records and not self._folder.is_symlink():
                self._store.make_dir(self._folder)
                self._store.write_record(self._file(key), measurement._asdict())
                self._unsaved.pop(key, None)

    def forget_part(self, key: str, gone: OutputSize) -> None:
        """Subtract removed build output from an item's record, and mark the item to be measured again.

        Until then, the item has the reduced size and keeps its time of last use.
        """
        if known := self.get(key):
            rest = known._replace(
                stamp="",
                size_bytes=max(known.size_bytes - gone.size_bytes, 0),
                freeable_bytes=max(known.freeable_bytes - gone.freeable_bytes, 0),
                large_files={},
                output=OutputSize(),
            )
            self.save(key, rest)

    def forget(self, key: str) -> None:
        self._unsaved.pop(key, None)
        if self._folder.is_symlink():
            return
        with suppress(OSError):
            self._file(key).unlink()
        if not self._has_swept:
            self._has_swept = True
            self._forget_what_went_long_ago()

    def _forget_what_went_long_ago(self) -> None:
        for file in scan(self._folder):
            with suppress(OSError):
                if time.time() - file.stat(follow_symlinks=False).st_mtime > _LIFETIME:
                    os.unlink(file.path)
