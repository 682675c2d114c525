"""The base class of the kinds whose items are entries of the cache: mirrors, shallow copies and snapshots."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from refcache.base.reasons import ItemState, Reason
from refcache.base.system.files import remove
from refcache.base.system.sizes import SharedFile, Walk, measure
from refcache.disk.disks import Disk
from refcache.disk.host import LocalHost
from refcache.disk.item import Dependent, DiskItem, listed
from refcache.disk.kind import ItemKind, Removal, Terms
from refcache.store import locks
from refcache.store.borrowers import Borrowers
from refcache.store.entries.entry import Entry
from refcache.store.entries.reader import EntryReader
from refcache.store.layout import repository_key
from refcache.store.mirrors.lfs import lfs_key

_IN_THE_IMAGE = Reason.kept("part of the image", "removing it frees nothing")


def entry_of(item: DiskItem) -> Entry:
    assert isinstance(item.detail, Entry)
    return item.detail


def short_name(repository: str) -> str:
    """A repository's name without its server, if that leaves at least owner/name."""
    host, _, rest = repository.partition("/")
    return rest if host and "/" in rest else repository


def why_busy(entry: Entry) -> Reason | None:
    if entry.fetching:
        return Reason(ItemState.IN_USE, "being fetched")
    jobs = [borrower.job or str(borrower.workspace) for borrower in entry.borrowers if borrower.lease_until]
    return Reason.in_use(listed(jobs)) if jobs else None


class EntryKind(ItemKind):
    group = "Git cache"
    in_cache = True

    def item_of(self, entry: Entry, disk: str) -> DiskItem:
        """The item for an entry, without looking at the disk."""
        return DiskItem(
            kind=self.name,
            key=entry.name,
            name=short_name(entry.repository) + (f" @ {entry.commit[:7]}" if entry.commit else ""),
            disk=disk,
            path=entry.path,
            size_bytes=entry.size_bytes,
            freeable_bytes=entry.size_bytes,
            last_accessed=entry.last_accessed,
            reason=why_busy(entry),
            measured=entry.measured,
            dependents=tuple(
                Dependent(b.path, b.ends_with, bool(b.git_dir and b.checked)) for b in entry.borrowers
            ),
            pin_key=repository_key(entry.repository),
            detail=entry,
            **self.extra_fields(entry),
        )

    def extra_fields(self, entry: Entry) -> dict[str, Any]:
        """The fields of the item that are particular to this kind."""
        return {"repositories": (entry.repository,)}

    def with_details_from_disk(self, item: DiskItem, host: LocalHost) -> DiskItem:
        return item

    def find(self, host: LocalHost) -> Iterator[DiskItem]:
        return self._items((entry for entry in host.entries if entry.kind == self.name), host)

    def find_again(self, item: DiskItem, host: LocalHost) -> DiskItem | None:
        entry = EntryReader(host.store).entry(item.key)
        return self.item_of(host.without_dead_leases(entry), item.disk) if entry else None

    def measure(self, item: DiskItem, host: LocalHost) -> DiskItem:
        return next(self._items([host.reader.measure(entry_of(item))], host))

    def _items(self, entries: Iterable[Entry], host: LocalHost) -> Iterator[DiskItem]:
        mount = host.mounts.holding(str(host.store.root))
        count_inodes = Disk.at(host.cache_disk).may_lack_inodes
        for entry in entries:
            item = self.with_details_from_disk(self.item_of(entry, host.cache_disk), host)
            if count_inodes:
                item = replace(item, inodes=Walk([entry.path], host.work).freeable_inodes)
            if mount and mount.type == "overlay" and host.store.is_immovable(entry.path):
                item = replace(item, freeable_bytes=0, inodes=0, shared=(), frees_little=_IN_THE_IMAGE)
            yield item

    def remove(self, item: DiskItem, host: LocalHost, terms: Terms) -> Removal:
        with self.exclusively(entry_of(item), host):
            entry = entry_of(self.recheck(item, host.again(), terms))
            trash = host.store.discard(entry.path)
            Borrowers(host.store).forget(entry.name)
            self.forget(entry, host)
        size = measure(trash)  # the size is 0 if the entry was in a lower layer of an overlay file system
        remove(trash)
        return Removal(size.allocated or entry.size_bytes, size.freeable)

    def exclusively(self, entry: Entry, host: LocalHost) -> AbstractContextManager[None]:
        return repository_alone(entry, host)

    def forget(self, entry: Entry, host: LocalHost) -> None:
        """Delete the cache's other records of a removed entry. Called with its locks held."""


@contextmanager
def repository_alone(entry: Entry, host: LocalHost) -> Iterator[None]:
    """Take all of a repository's locks.

    Jobs take them in the opposite order, so to avoid a deadlock we only try each lock, and give up if it is
    busy.
    """
    store, key = host.store, repository_key(entry.repository)
    with ExitStack() as stack:
        for name, purpose, holder in (
            (key, "write", "a fetch"),
            (lfs_key(key), "write", "a fetch"),
            (key, "use", "a running job"),
        ):
            stack.enter_context(
                locks.for_removal(store, locks.lock_path(store, name, purpose), host.work, holder)
            )
        yield


def with_links(item: DiskItem, files: Iterable[SharedFile]) -> DiskItem:
    """The item, with its sizes corrected for `files`, which have hard links elsewhere."""
    shared = tuple(files)
    return replace(
        item,
        freeable_bytes=max(item.size_bytes - sum(file.size for file in shared), 0),
        others_bytes=sum(file.size - file.size * file.names_here // file.names for file in shared),
        shared=shared,
    )
