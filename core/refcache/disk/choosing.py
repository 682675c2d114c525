"""Finding an item by the name or path that a person gives, and pinning it."""

from __future__ import annotations

import os
from contextlib import suppress

from refcache.base.errors import CacheError, InputError
from refcache.base.text import printable
from refcache.disk.host import LocalHost, pin_name
from refcache.disk.item import DiskItem
from refcache.disk.kinds import KINDS
from refcache.disk.report import DiskReport


def find_item(report: DiskReport, text: str) -> DiskItem:
    paths = {os.path.realpath(os.path.expanduser(text))} if text and "\0" not in text else set()
    for part in filter(None, (item.inner_part for item in report.items)):
        if text in (part.key, f"{part.kind}:{part.name}", f"{part.kind}:{part.path}"):
            return part
    for fits in (
        lambda item: text in (item.key, f"{item.kind}:{item.name}"),
        lambda item: text.casefold() == item.name.casefold(),
        lambda item: item.key in paths or str(item.path) in paths,
    ):
        if len(found := [item for item in report.items if fits(item)]) == 1:
            return found[0]
        if found:
            choices = ", ".join(str(item.path or item.key) for item in found[:5])
            raise InputError(
                f"'{printable(text[:200])}' names {len(found)} items.", f"Give one of {choices}."
            )
    # A person may give only a part of our name, such as `data` for `volume data`.
    similar = [f"'{item.name}'" for item in report.items if text in item.name.replace(",", " ").split()]
    hint = f"Did you mean {' or '.join(similar[:3])}?" if similar else "`refcache disk` lists the items."
    raise InputError(f"No item has the name or path '{printable(text[:200])}'.", hint)


def pin_item(item: DiskItem, host: LocalHost, *, pinned: bool) -> None:
    """Pin or unpin an item.

    An item outside the cache is pinned in every agent's cache that we can write to, so that the policy of
    each cache spares it.
    """
    stores = [host.store] if KINDS[item.kind].in_cache else host.caches
    for store in stores:
        # Only a failure in our own cache is an error.
        ignored = () if store is host.store else (OSError, CacheError)
        with suppress(*ignored):
            store.prepare()
            marker = store.pins / pin_name(item)
            if not pinned:
                marker.unlink(missing_ok=True)
            elif not os.path.lexists(marker):
                store.write(marker, b"")
