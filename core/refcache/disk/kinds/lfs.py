"""The LFS objects of a mirror or a shallow copy.

Workspaces have their own copies, so these can be removed separately.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from refcache.base.system.sizes import SharedFile
from refcache.disk.entry_kind import entry_of, repository_alone, short_name, why_busy, with_links
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem, Slice
from refcache.disk.kind import ItemKind, Removal, Terms
from refcache.store.entries.entry import Entry, Kind
from refcache.store.entries.reader import EntryReader
from refcache.store.layout import repository_key
from refcache.store.mirrors.lfs import stored_objects


class StoredObject(NamedTuple):
    path: str
    last_used: float
    size: int
    names: int
    inode: tuple[int, int]

    @property
    def freeable(self) -> int:
        return self.size if self.names == 1 else 0


def lfs_objects_of(holder: Entry, host: LocalHost) -> list[StoredObject]:
    found: list[StoredObject] | None = host.memo.get((StoredObject, holder.name))
    if found is None:
        found = []
        for file in stored_objects(f"{holder.root}/{holder.name}"):
            with suppress(FileNotFoundError):
                status = file.stat(follow_symlinks=False)
                size, inode = status.st_blocks * 512, (status.st_dev, status.st_ino)
                found.append(StoredObject(file.path, status.st_mtime, size, status.st_nlink, inode))
        host.memo[StoredObject, holder.name] = found
    return found


def without_lfs(item: DiskItem, host: LocalHost) -> DiskItem:
    """An entry's item, less its LFS objects, which are an item of their own."""
    entry = entry_of(item)
    if not (objects := lfs_objects_of(entry, host)):
        return item
    size = max(entry.size_bytes - sum(found.size for found in objects), 0)
    return replace(item, size_bytes=size, freeable_bytes=size)


class LfsObjects(ItemKind):
    name = "lfs"
    title = "LFS files"
    plural = "LFS files"
    group = "Git cache"
    cost = "The next job that needs these files downloads them again."
    in_cache = True

    def find(self, host: LocalHost) -> Iterator[DiskItem]:
        holders = (entry for entry in host.entries if entry.kind in (Kind.MIRROR, Kind.SHALLOW))
        return filter(None, (self._item(entry, host) for entry in holders))

    def find_again(self, item: DiskItem, host: LocalHost) -> DiskItem | None:
        holder = EntryReader(host.store).entry(entry_of(item).name)
        return self._item(holder, host) if holder else None

    def _item(self, holder: Entry, host: LocalHost) -> DiskItem | None:
        if not (objects := lfs_objects_of(holder, host)):
            return None
        item = DiskItem(
            kind=self.name,
            key=f"{holder.name}/lfs",
            name=f"{short_name(holder.repository)}, LFS",
            disk=host.cache_disk,
            path=holder.path / "lfs",
            size_bytes=sum(found.size for found in objects),
            last_accessed=holder.last_accessed,
            reason=why_busy(holder),
            inodes=sum(found.names == 1 for found in objects),
            part_of=holder.name,
            slices=tuple(Slice(found.last_used, found.size, found.freeable) for found in objects),
            repositories=(holder.repository,),
            pin_key=repository_key(holder.repository),
            detail=holder,
        )
        return with_links(item, (SharedFile(o.inode, 1, o.names, o.size) for o in objects if o.names > 1))

    def remove(self, item: DiskItem, host: LocalHost, terms: Terms) -> Removal:
        size = freed = 0
        with repository_alone(entry_of(item), host):
            holder = entry_of(self.recheck(item, now := host.again(), terms))
            for found in lfs_objects_of(holder, now):
                if terms.unused_since is None or found.last_used <= terms.unused_since:
                    os.unlink(found.path)
                    size, freed = size + found.size, freed + found.freeable
                    with suppress(OSError):
                        os.rmdir(os.path.dirname(found.path))
                        os.rmdir(os.path.dirname(os.path.dirname(found.path)))
        EntryReader(host.store).measure(holder)
        return Removal(size, freed)
