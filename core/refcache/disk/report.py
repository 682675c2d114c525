"""What fills each disk at one moment. A plan is made from this and nothing else."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from refcache.disk.disks import Disk
from refcache.disk.item import DiskItem
from refcache.disk.kind import ItemKind


@dataclass(frozen=True)
class DiskReport:
    root: Path  # of the cache, which need not exist
    cache_disk: str
    disks: tuple[Disk, ...]
    items: tuple[DiskItem, ...]
    kinds: Mapping[str, ItemKind]  # by name, in the order to show them
    now: float
    problems: tuple[str, ...] = ()  # a line for each thing that could not be looked at
    searched: bool = False  # whether the search for pointers into the items has run
    is_partial: bool = False  # the slow kinds are missing
    items_found: int = -1  # the number of items found if every kind was asked; otherwise -1
    others: tuple[DiskItem, ...] = ()  # the largest of the other files, as last measured; no plan takes them

    @property
    def is_complete(self) -> bool:
        """Whether the report has every item of every kind. A caller may have filtered some out."""
        return self.items_found == len(self.items)

    def items_and_parts(self) -> list[DiskItem]:
        """Return the items and their inner parts.

        The parts' bytes are already included in the items' sizes.
        """
        return [*self.items, *filter(None, (item.inner_part for item in self.items))]

    def disk(self, path: str) -> Disk:
        return next(disk for disk in self.disks if disk.path == path)

    def other_bytes(self, disk: Disk) -> int:
        """What `df` calls used, and no item accounts for."""
        return max(disk.used_bytes - sum(self.bytes_by_kind(disk).values()), 0)

    def bytes_by_kind(self, disk: Disk) -> Counter[str]:
        sizes: Counter[str] = Counter()
        for item in self.items:
            if item.disk == disk.path:
                sizes[item.kind] += item.own_bytes
        return sizes

    def bytes_by_group(self, disk: Disk) -> Counter[str]:
        sizes: Counter[str] = Counter()
        for kind, size in self.bytes_by_kind(disk).items():
            sizes[self.kinds[kind].group] += size
        return sizes

    @property
    def cache_bytes(self) -> int:
        return sum(item.size_bytes for item in self.items if self.kinds[item.kind].in_cache)

    def with_items(self, changed: Iterable[DiskItem]) -> DiskReport:
        """The report with these items in place of those with the same keys.

        One that has turned out empty is dropped.
        """
        by_key = {item.key: item for item in changed}
        empty = {key for key, item in by_key.items() if item.is_empty}
        items = (by_key.get(item.key, item) for item in self.items if item.key not in empty)
        kept = tuple(items)
        return replace(self, items=kept, items_found=len(kept) if self.is_complete else -1)
