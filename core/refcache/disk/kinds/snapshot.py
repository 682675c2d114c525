"""Snapshots: the files of one commit."""

from __future__ import annotations

import os
from contextlib import AbstractContextManager, suppress
from typing import Any

from refcache.base.system.files import remove
from refcache.base.units import MINUTE
from refcache.disk.entry_kind import EntryKind
from refcache.disk.host import LocalHost
from refcache.store import locks
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry
from refcache.store.layout import REPO_RECORD

# A snapshot has no lease, so whoever just asked for one may still be reading it.
_GRACE = 10 * MINUTE


class Snapshots(EntryKind):
    name = "snapshot"
    title = "Snapshot"
    plural = "Snapshots"
    cost = "The next request for this commit builds it again."

    def extra_fields(self, entry: Entry) -> dict[str, Any]:
        return {"grace": _GRACE, "unreferenced": not entry.borrowers}

    def exclusively(self, entry: Entry, host: LocalHost) -> AbstractContextManager[Any]:
        lock = locks.lock_path(host.store, entry.path.parent.name, "use")
        return locks.for_removal(host.store, lock, host.work, "a running job")

    def forget(self, entry: Entry, host: LocalHost) -> None:
        remove_group_if_empty(host.store, entry.path.parent.name)


def remove_group_if_empty(store: Store, group: str) -> None:
    """Remove a group's folder if it has no snapshots left. The caller must hold its use lock exclusively."""
    with suppress(OSError):
        if os.listdir(store.root / group) == [REPO_RECORD]:
            remove(store.discard(store.root / group))
