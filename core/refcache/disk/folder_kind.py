"""The base class of the kinds whose items are files and folders outside the cache.

An item is removed in three steps: check that it isn't needed, rename it into a "bin" folder on the same disk,
and delete it there. After the rename we check once more, and put it back if a job has begun.
"""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

from refcache.base.errors import CacheError
from refcache.base.old_python import KEYWORDS_ONLY
from refcache.base.reasons import Reason
from refcache.base.system.folder_reading import Scope
from refcache.base.system.sizes import Walk
from refcache.base.system.users import JobUser
from refcache.disk import guards
from refcache.disk.host import LocalHost
from refcache.disk.item import GONE, DiskItem, Expense, SparedError
from refcache.disk.kind import ItemKind, Removal, Terms
from refcache.disk.recorded_sizes import Measurement, OutputSize
from refcache.disk.setting_aside import Rights, SetAside
from refcache.store import locks

# How long to wait for a bin's lock. Another prune holds it only while it renames and checks.
_BIN_TIMEOUT = 30


@dataclass(frozen=True, **KEYWORDS_ONLY)
class Place:
    """The `detail` of a FolderKind's item."""

    owner: JobUser  # the user whose rights the item is removed with
    bin: Path  # a folder on the same disk that the item is renamed into
    stamp: str = ""  # changes whenever a job may have changed the item's size
    reads_count: bool = False  # whether reading a file counts as a use of the item
    data: object = None  # for the kind's own use
    # FolderKind fills in the rest.
    known_use: float = 0  # the last use that is known without measuring
    checkouts: tuple[str, ...] = ()  # the checkouts that the item's last walk found
    all_locked: bool = False  # the user who would delete the item may delete none of its files


def place_of(item: DiskItem) -> Place:
    assert isinstance(item.detail, Place)
    return item.detail


def path_of(item: DiskItem) -> Path:
    assert item.path
    return item.path


class FolderKind(ItemKind):
    may_be_shared: ClassVar[bool] = True  # whether other machines, whose jobs we can't see, may use the items

    @abstractmethod
    def locate(self, host: LocalHost) -> Iterator[DiskItem]:
        """Find this kind's items. Make each with `self.item`."""

    @abstractmethod
    def bins(self, host: LocalHost) -> Iterable[tuple[Path, JobUser]]:
        """Every `bin` of this kind, where a prune that was killed may have left something."""

    def parts(self, item: DiskItem, host: LocalHost) -> list[Path]:
        """Return the real paths that make up the item, in the order in which they are removed."""
        return [path_of(item)]

    def folders(self, item: DiskItem, host: LocalHost) -> list[Path]:
        with suppress(OSError):
            return self.parts(item, host)
        return []

    def watched(self, item: DiskItem) -> list[Path]:
        """The paths to check for use. A process or mount that uses any of them keeps the item."""
        return [path_of(item)]

    def staying(self, item: DiskItem) -> list[Path]:
        """The item's folders that must still exist, empty, after the item has been removed."""
        return []

    @contextmanager
    def keeping_jobs_out(self, item: DiskItem, host: LocalHost) -> Iterator[list[int]]:
        """Keep jobs and other prunes away during the rename. Yields the descriptors of the locks."""
        with locks.directory(place_of(item).bin, host.work, _BIN_TIMEOUT) as lock:
            yield [] if lock is None else [lock]

    def after_removal(self, item: DiskItem, host: LocalHost) -> None:
        """Called when no job can see the item any more, while the locks are still held."""

    def item(
        self,
        host: LocalHost,
        path: Path,
        name: str,
        place: Place,
        *,
        last_accessed: float = 0,
        expense: Expense = Expense.REBUILD,
        cost: str = "",
        reason: Reason | None = None,
        key: str | None = None,
    ) -> DiskItem:
        with suppress(OSError):
            status = path.lstat()
            place = replace(place, stamp=f"{place.stamp} {status.st_ino} {status.st_mtime_ns}")
        found = DiskItem(
            kind=self.name,
            key=key or str(path),
            name=name,
            disk=host.disk_of(path),
            path=path,
            last_accessed=last_accessed,
            reason=reason,
            measured=False,
            expense=expense,
            cost=cost,
            detail=replace(place, known_use=last_accessed),
        )
        recorded = host.sizes.get(found.key)
        return self.with_inner(self._sized(found, recorded, host) if recorded else found, recorded, host)

    def find(self, host: LocalHost) -> Iterator[DiskItem]:
        for item in self.locate(host):
            if self.may_list(item, host) and not item.is_empty:
                yield item

    def may_list(self, item: DiskItem, host: LocalHost) -> bool:
        return host.may_look_at(path_of(item))

    def why_needed(self, item: DiskItem, host: LocalHost) -> Reason | None:
        shared = guards.on_the_network(path_of(item), host) if self.may_be_shared else None
        return guards.in_use(self.watched(item), host) or self._kept(item, host) or item.reason or shared

    def _kept(self, item: DiskItem, host: LocalHost) -> Reason | None:
        place = place_of(item)
        locked = item.measured and place.all_locked
        return (
            guards.holds_something_vital(path_of(item), host)
            or guards.belongs_to_another(place.owner)
            or (guards.only_root_can_delete(bool(item.sudo_bytes)) if locked else None)
        )

    def measure(self, item: DiskItem, host: LocalHost) -> DiskItem:
        return self._measure(item, self.parts(item, host), host)[0]

    def scope(self, item: DiskItem, host: LocalHost) -> Scope:
        actor = self.rights(item, host).actor
        skip = {*host.mounts.by_point, str(host.store.root)}
        # Ignore times more than an hour ahead. Clocks differ a little, but later times are made up, as
        # Bazel's are.
        return Scope(skip, (actor.uid, actor.groups) if actor.uid else None, now=host.now + 3600)

    def _walk(self, item: DiskItem, paths: Iterable[Path], host: LocalHost) -> Walk:
        scope = self.scope(item, host)
        return Walk([path for path in paths if str(path) not in scope.skip], host.work, scope, parallel=True)

    def walk_parts(
        self, item: DiskItem, parts: list[Path], host: LocalHost
    ) -> tuple[Walk, OutputSize | None]:
        """Walk the item's parts. Also return the size of their build output, if this kind has any."""
        return self._walk(item, parts, host), None

    def with_inner(self, item: DiskItem, found: Measurement | None, host: LocalHost) -> DiskItem:
        return item

    def _measure(self, item: DiskItem, parts: list[Path], host: LocalHost) -> tuple[DiskItem, Walk]:
        walk, output = self.walk_parts(item, parts, host)
        for folder, problem in walk.problems[:3]:
            host.work.warn(f"{folder} {problem}, so its size is not counted.")
        measurement = self._with_staying(Measurement.of(walk, place_of(item).stamp), item, parts)
        host.sizes.save(item.key, measurement := measurement._replace(output=output))
        return self.with_inner(self._sized(item, measurement, host, is_new=True), measurement, host), walk

    def _with_staying(self, found: Measurement, item: DiskItem, parts: list[Path]) -> Measurement:
        size, freeable, inodes = found.size_bytes, found.freeable_bytes, found.inodes
        for folder in self.staying(item):
            with suppress(OSError):
                status = folder.lstat()
                if any(map(folder.is_relative_to, parts[:1])):  # the folder is removed and then created again
                    freeable, inodes = freeable - min(status.st_blocks * 512, status.st_blksize), inodes - 1
                else:
                    size += status.st_blocks * 512
        return found._replace(size_bytes=size, freeable_bytes=max(freeable, 0), inodes=max(inodes, 0))

    def _sized(
        self, item: DiskItem, found: Measurement, host: LocalHost, *, is_new: bool = False
    ) -> DiskItem:
        place, files = place_of(item), found.shared_files()
        used = max(place.known_use, found.changed, found.read if place.reads_count else 0)
        inside = tuple(path for path in found.checkouts if f"{path}/".startswith(f"{item.path}/"))
        sudo_helps = os.geteuid() != 0 and guards.work_folder_around(place.bin, place.owner, host)
        # Check the large files too. People and programs outside any job also change files, and that doesn't
        # change the stamp.
        growth = found.growth_of_large_files()
        freeable = found.freeable_bytes + sum(f.size for f in files if f.names_here >= f.names)
        return replace(
            item,
            size_bytes=max(found.size_bytes + sum(growth), 0),
            freeable_bytes=max(freeable + sum(growth), 0),
            inodes=found.inodes,
            others_bytes=found.others_bytes,
            sudo_bytes=found.locked_bytes if sudo_helps else 0,
            shared=tuple(file for file in files if file.names_here < file.names),
            last_accessed=used,
            measured=is_new or (found.stamp == place.stamp and not growth),
            measured_at=found.measured_at,
            large_files=tuple(found.large_files.items()),
            detail=replace(
                place, checkouts=inside, all_locked=bool(found.locked_bytes and not found.deletable_files)
            ),
        )

    def rights(self, item: DiskItem, host: LocalHost) -> Rights:
        place = place_of(item)
        work = guards.work_folder_around(place.bin, place.owner, host) if os.geteuid() == 0 else None
        return Rights(place.owner, work if work and work in path_of(item).parents else None)

    def remove(self, item: DiskItem, host: LocalHost, terms: Terms) -> Removal:
        # Measure before taking the locks. It may take long, and jobs shouldn't wait for it.
        item, walk = self._measure(item, self.parts(item, host), host)
        if walk.not_entered:
            raise SparedError(Reason.kept("holds a mount", walk.not_entered[0]))
        bin = place_of(item).bin
        with self.keeping_jobs_out(item, host) as held:
            item = self.recheck(item, now := host.again().reuse_recent_references(), terms)
            aside, parts = SetAside(self.rights(item, now), held), self.parts(item, now)
            if reason := guards.in_use(parts, now):
                raise SparedError(reason)
            aside.move(parts, bin)
            self._put_back_if_needed(item, aside, host.again(), terms)
            # Parts that couldn't be moved into the bin are deleted now, before jobs are let in again.
            problems = aside.delete([to for to in aside.moved.values() if to.parent != bin], host.work)
            self.after_removal(item, host)
        host.sizes.forget(item.key)
        problems += SetAside(self.rights(item, now)).delete(self.binned(item, aside), host.work)
        if not problems:
            return Removal(item.size_bytes, item.freeable_bytes)
        if not walk.locked_bytes:
            raise CacheError(f"Can't delete {problems[0].rstrip('.')}.")
        left = self._walk(item, aside.moved.values(), host).size_bytes
        gone = max(item.size_bytes - left, 0)
        return Removal(gone, min(item.freeable_bytes, gone), item.sudo_bytes)

    def binned(self, item: DiskItem, aside: SetAside) -> list[Path]:
        return [target for target in aside.moved.values() if target.parent == place_of(item).bin]

    def _put_back_if_needed(self, item: DiskItem, aside: SetAside, host: LocalHost, terms: Terms) -> None:
        """Check again after the rename.

        A job that takes none of our locks may have begun since the last check.
        """
        try:
            reason = guards.in_use(aside.moved.values(), host) or self.judged(item, host).reason
            if reason and not (terms.by_name and reason.by_name):
                raise SparedError(reason)
            if not aside.moved:
                raise SparedError(GONE)
        except BaseException as error:
            if not aside.put_back(self.staying(item)) and isinstance(error, SparedError):
                raise SparedError(
                    Reason.in_use("a job started during the removal, and is making it again")
                ) from None
            raise
