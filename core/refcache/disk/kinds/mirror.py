"""Mirrors, which have all branches and tags, and shallow copies, which have only recent tips."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace

from refcache.base.system.files import scan
from refcache.base.system.sizes import measure, shared_files
from refcache.disk.detach import detach
from refcache.disk.entry_kind import EntryKind, entry_of, with_links
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem
from refcache.disk.kind import Removal, Terms
from refcache.disk.kinds.lfs import lfs_objects_of, without_lfs
from refcache.store import ledger
from refcache.store.config import Borrowed
from refcache.store.entries.entry import Entry
from refcache.store.mirrors.packs import object_files
from refcache.store.spares import remove_spares, spares_folder


class Mirrors(EntryKind):
    name = "mirror"
    title = "Mirror"
    plural = "Mirrors"
    cost = "The next job downloads the repository again."

    def with_details_from_disk(self, item: DiskItem, host: LocalHost) -> DiskItem:
        entry, item = entry_of(item), without_lfs(item, host)
        if _has_linked_packs(entry):
            item = with_links(item, shared_files(entry.path / "objects"))
        if _has_borrower_on_its_disk(entry):
            linked_lfs = sum(found.size for found in lfs_objects_of(entry, host) if found.names > 1)
            item = replace(item, detached_bytes=measure(*object_files(entry.path)).allocated + linked_lfs)
        return item

    def remove(self, item: DiskItem, host: LocalHost, terms: Terms) -> Removal:
        entry, copied, spare_bytes = entry_of(item), 0, 0
        if terms.borrowed is Borrowed.DETACH:
            # Detach before taking the locks. Copying may take long, and jobs shouldn't wait for it.
            for borrower in entry.borrowers:
                # Another prune may have removed the mirror or the workspace. The check under the locks will
                # see that.
                with suppress(FileNotFoundError):
                    copied += detach(host.store, entry, borrower, host.work)
            terms = replace(terms, borrowed=Borrowed.KEEP)
        size, freed, _ = super().remove(item, host, terms)
        with suppress(OSError):
            spares = (
                s.path for s in scan(spares_folder(host.store)) if s.name.startswith(f"{item.pin_key}.")
            )
            spare_bytes = measure(*spares).allocated
            remove_spares(host.store, item.pin_key)
        return Removal(size + spare_bytes, max(freed - copied, 0) + spare_bytes)

    def forget(self, entry: Entry, host: LocalHost) -> None:
        ledger.record_path(host.store, entry.name).unlink(missing_ok=True)


def _has_linked_packs(mirror: Entry) -> bool:
    with suppress(OSError):
        packs = (file for file in scan(f"{mirror.path}/objects/pack") if file.name.endswith(".pack"))
        return any(pack.stat().st_nlink > 1 for pack in packs)
    return False


def _has_borrower_on_its_disk(mirror: Entry) -> bool:
    with suppress(OSError):
        return any(os.stat(each.path).st_dev == os.stat(mirror.root).st_dev for each in mirror.borrowers)
    return False


class ShallowCopies(EntryKind):
    name = "shallow"
    title = "Shallow"
    plural = "Shallow copies"
    cost = "The next shallow fetch downloads its files again."

    def with_details_from_disk(self, item: DiskItem, host: LocalHost) -> DiskItem:
        return without_lfs(item, host)
