"""The demo's disk: a small one that is nearly full, without the right to mount anything."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from refcache import Cache, Entry, Stats, Survey, Watch, Workspace
from refcache.store.directory import Store
from refcache.system.sizes import measure

_DISK_BYTES = 500_000_000
_FREE_AT_FIRST = 40_000_000


class PretendDisk:
    """Only its size is made up. What is written or deleted under `home` moves its free space."""

    def __init__(self, home: Path) -> None:
        self._home = home
        self._capacity = _DISK_BYTES

    def fill_with_other_files(self) -> None:
        self._capacity = measure(self._home).allocated + _FREE_AT_FIRST

    def space(self) -> tuple[int, int]:
        return _DISK_BYTES, max(self._capacity - measure(self._home).allocated, 0)


class DemoCache(Cache):
    def __init__(self, directory: Path, disk: PretendDisk) -> None:
        super().__init__(directory)
        self._disk = disk

    def watch(self) -> Watch:
        return _DemoWatch(self._store, self._disk)


class _DemoWatch(Watch):
    def __init__(self, store: Store, disk: PretendDisk) -> None:
        super().__init__(store)
        self._disk = disk

    def stats(self, entries: Sequence[Entry], workspaces: Sequence[Workspace] = ()) -> Stats:
        size, free = self._disk.space()
        return replace(super().stats(entries, workspaces), disk_bytes=size, free_bytes=free)

    def survey(self) -> Survey:
        size, free = self._disk.space()
        return replace(super().survey(), disk_bytes=size, free_bytes=free)
