"""What no job needs in the cache: the leftovers of killed processes, and spare packs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from refcache.base.system.files import scan
from refcache.base.system.folder_reading import Scope
from refcache.base.system.sizes import Walk
from refcache.base.system.users import JobUser
from refcache.disk import guards
from refcache.disk.entry_kind import short_name
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem, Expense
from refcache.disk.kind import ItemKind, Removal, Terms
from refcache.disk.leftovers import Leftover, clear_leftover, find_leftovers
from refcache.store.entries.entry import Entry, Kind
from refcache.store.layout import repository_key
from refcache.store.spares import list_spares, stale_spares


class Leftovers(ItemKind):
    name = "leftover"
    title = "Leftover"
    plural = "Leftovers"
    group = "Git cache"
    cost = "A process that was killed left it. No job can use it."
    in_cache = True

    def find(self, host: LocalHost) -> Iterator[DiskItem]:
        interrupted = {note.name.partition(".")[0] for note in scan(host.store.activity)}
        suspects = [
            entry
            for entry in host.entries
            if entry.kind is Kind.MIRROR
            and (_has_debris(entry) or (interrupted and repository_key(entry.repository) in interrupted))
        ]
        for leftover in find_leftovers(host.store, host.reader.strays, suspects):
            walk = Walk([leftover.path], host.work, _scope_of(leftover, host))
            yield DiskItem(
                kind=self.name,
                key=str(leftover.path.relative_to(host.store.root)),
                name=leftover.what,
                disk=host.cache_disk,
                path=leftover.path,
                size_bytes=walk.size_bytes,
                freeable_bytes=walk.freeable_bytes,
                reason=guards.only_root_can_delete(False)
                if walk.locked_bytes and not walk.freeable_inodes
                else None,
                expense=Expense.GARBAGE,
                inodes=walk.freeable_inodes,
                detail=leftover,
            )

    def find_again(self, item: DiskItem, host: LocalHost) -> DiskItem | None:
        """Return the item unchecked. `remove` tries the lock that its owner would hold if it were alive."""
        return item

    def remove(self, item: DiskItem, host: LocalHost, terms: Terms) -> Removal:
        assert isinstance(item.detail, Leftover)
        return Removal(item.size_bytes, clear_leftover(host.store, item.detail, host.work))


def _scope_of(leftover: Leftover, host: LocalHost) -> Scope:
    """Return the scope for measuring a leftover.

    Files from a workspace are deleted with the rights of its job's user.
    """
    with suppress(OSError):
        if leftover.path.parent == host.store.emptied and (user := JobUser.owning(leftover.path.lstat())).uid:
            return Scope(deleter=(user.uid, user.groups))
    return Scope()


def _has_debris(mirror: Entry) -> bool:
    with suppress(OSError):
        return any(
            f.name.startswith(("tmp_", ".tmp-")) for f in scan(f"{mirror.root}/{mirror.name}/objects/pack")
        )
    return False


class SparePacks(Leftovers):
    name = "spare"
    released_name = "leftover"
    title = "Speed-up"
    plural = "Speed-up packs"
    cost = "It only makes jobs quicker, and is made again with no download."

    def find(self, host: LocalHost) -> Iterator[DiskItem]:
        spares, stale = list_spares(host.store), stale_spares(host.store)
        mirrors = {repository_key(e.repository): e for e in host.entries if spares and e.kind is Kind.MIRROR}
        for spare in (spare for spare in spares if spare.path not in stale):
            mirror = mirrors.get(spare.key)
            yield DiskItem(
                kind=self.name,
                key=str(spare.path.relative_to(host.store.root)),
                name=f"{short_name(mirror.repository)}, spare pack" if mirror else "spare pack",
                disk=host.cache_disk,
                path=spare.path,
                size_bytes=spare.size_bytes,
                freeable_bytes=spare.size_bytes,
                last_accessed=spare.last_used,
                expense=Expense.NOTHING,
                inodes=1,
                part_of=mirror.name if mirror else None,
                detail=Leftover(spare.path, "a spare pack"),
            )
