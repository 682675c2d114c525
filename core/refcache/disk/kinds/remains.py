"""Folders that a prune set aside but didn't delete, because it was killed or met another user's files."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from refcache.base.system.files import scan
from refcache.base.system.tree_deletion import DOOMED_PREFIX
from refcache.base.system.users import JobUser
from refcache.disk.folder_kind import FolderKind, Place
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem, Expense
from refcache.disk.kind import ItemKind


class Remains(FolderKind):
    name = "remains"
    title = "Remains"
    plural = "Half-removed folders"
    group = "Runner"
    cost = "No job can use it."
    tidies_up = True
    may_be_shared = False

    def __init__(self, kinds: Iterable[ItemKind]) -> None:
        self._kinds = [kind for kind in kinds if isinstance(kind, FolderKind)]

    def bins(self, host: LocalHost) -> Iterable[tuple[Path, JobUser]]:
        return dict.fromkeys(found for kind in self._kinds for found in kind.bins(host))

    def locate(self, host: LocalHost) -> Iterator[DiskItem]:
        for folder, owner in self.bins(host):
            with suppress(PermissionError):
                for found in (each for each in scan(folder) if each.name.startswith(DOOMED_PREFIX)):
                    name, place = f"half removed, in {folder.name}", Place(owner=owner, bin=folder)
                    yield self.item(host, Path(found.path), name, place, expense=Expense.GARBAGE)
