"""Spare packs: made from a mirror, only to make jobs quicker."""

from __future__ import annotations

from collections.abc import Iterator

from refcache.disk.entry_kind import short_name
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem, Expense
from refcache.disk.kinds.leftover import Leftovers
from refcache.disk.leftovers import Leftover
from refcache.store.entries.entry import Kind
from refcache.store.layout import repository_key
from refcache.store.spares import list_spares, stale_spares


class SparePacks(Leftovers):
    name = "spare"
    released_name = "leftover"
    title = "Spare"
    plural = "Spare packs"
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
