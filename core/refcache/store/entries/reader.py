"""Reading a cache's entries.

The folders decide what exists. The records only add details, and save measuring.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

from refcache.base.errors import InputError
from refcache.base.events import Work
from refcache.base.system.files import read_record, scan, whole_number
from refcache.base.system.sizes import measure
from refcache.base.units import format_time, parse_time
from refcache.base.urls import parse_url
from refcache.git.configfile import origin_url, read_config_text
from refcache.store import layout, ledger
from refcache.store.activity import running
from refcache.store.borrowers import Borrowers
from refcache.store.config import config_files
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry, Kind
from refcache.store.layout import checked_out_commit, recorded_commit
from refcache.store.mirrors.health import missing_part
from refcache.store.mirrors.shallow_copy import copy_damage

LOST_INDEX = "a pack has lost its index"
# What actions/checkout's reference-cache clones into, before it renames the folder.
FOREIGN_CLONE_NAME = rf"({layout.MIRROR_NAME})\.tmp\.[0-9a-f]{{8}}(?:-[0-9a-f]{{4}}){{3}}-[0-9a-f]{{12}}"
_is_mirror_name = re.compile(layout.MIRROR_NAME).fullmatch
_is_shallow_name = re.compile(layout.SHALLOW_NAME).fullmatch
_is_group_name = re.compile(layout.SNAPSHOT_GROUP_NAME).fullmatch
_is_snapshot_name = re.compile(layout.SNAPSHOT_NAME).fullmatch


@lru_cache(maxsize=256)
def _parse_recorded_url(url: str) -> tuple[str, str] | None:
    """A recorded URL without any credentials, and its repository."""
    try:
        parsed = parse_url(url)
    except InputError:
        return None
    return parsed.text, parsed.identity


def _modified(*paths: str) -> float:
    for path in paths:
        try:
            return os.lstat(path).st_mtime
        except OSError:
            continue
    return 0


def _lost_index(mirror: str) -> str | None:
    with suppress(OSError):
        names = set(os.listdir(f"{mirror}/objects/pack"))
        for name in names:
            if name.startswith("pack-") and name.endswith(".pack") and f"{name[:-5]}.idx" not in names:
                return LOST_INDEX
    return None


def _names_in(top: os.DirEntry[str], groups: list[str], strays: list[str]) -> Iterator[str]:
    if _is_mirror_name(top.name) or _is_shallow_name(top.name):
        yield top.name
    elif _is_group_name(top.name) and os.access(top.path, os.R_OK | os.X_OK):
        groups.append(top.name)
        for child in scan(top.path):
            if _is_snapshot_name(child.name) and child.is_dir(follow_symlinks=False):
                yield f"{top.name}/{child.name}"
            elif child.name != layout.REPO_RECORD:
                strays.append(child.path)
    elif re.fullmatch(FOREIGN_CLONE_NAME, top.name):
        strays.append(top.path)


class EntryReader:
    """Reads the entries of one cache.

    With `remember`, later scans read only the records that have changed.
    """

    def __init__(self, store: Store, *, remember: bool = False) -> None:
        self._store = store
        self._root = str(store.root)
        self._records = str(store.records)
        self._memory: dict[str, tuple[object, Entry]] | None = {} if remember else None
        self.groups: list[str] = []
        # Paths from the last scan that are not entries. They may be another tool's leftovers.
        self.strays: list[str] = []

    def scan(self, *, measure_missing: bool = True) -> Iterator[Entry]:
        self._store.check_format()
        add_claims = self._claims()
        groups: list[str] = []
        strays: list[str] = []
        for top in scan(self._root):
            if not top.is_dir(follow_symlinks=False):
                continue
            for name in _names_in(top, groups, strays):
                if entry := self._recall(name):
                    yield add_claims(self.measure(entry) if measure_missing and not entry.measured else entry)
        self.groups, self.strays = groups, strays

    def entry(self, name: str) -> Entry | None:
        """One entry as it is now."""
        entry = self._read(name)
        return entry and self._claims()(entry)

    def borrowed_mirrors(self, borrowers: Borrowers) -> list[Entry]:
        """The mirrors that have borrowers. This is quicker than a scan, since it reads no other entry."""
        if not borrowers:
            return []
        loans = {top.name: borrowers.of(top.name) for top in scan(self._root) if _is_mirror_name(top.name)}
        mirrors = (self._read_mirror(name) for name, found in loans.items() if found)
        return [replace(mirror, borrowers=loans[mirror.name]) for mirror in mirrors if mirror]

    def measure(self, entry: Entry) -> Entry:
        """Walk an entry, and correct its record. Records that another tool wrote are left alone."""
        size = measure(entry.path).allocated
        if entry.measured and size == entry.size_bytes:
            return entry
        if self._store.keeps_records and size:
            self._save_size(entry, size)
        if self._memory is not None and (known := self._memory.get(entry.name)):
            self._memory[entry.name] = (known[0], replace(known[1], size_bytes=size, measured=True))
        return replace(entry, size_bytes=size, measured=True)

    def _save_size(self, entry: Entry, size: int) -> None:
        if entry.kind is Kind.MIRROR:
            with ledger.editing(self._store, ledger.record_path(self._store, entry.name), Work()) as record:
                record["size_bytes"] = size
                record.setdefault("last_accessed", format_time(entry.last_accessed))
                if entry.url:
                    record["url"] = entry.url
        elif entry.kind is Kind.SNAPSHOT and "sizeBytes" in read_record(
            path := entry.path / layout.COMMIT_RECORD
        ):
            with ledger.editing(self._store, path, Work()) as record:
                record["sizeBytes"] = size

    def _claims(self) -> Callable[[Entry], Entry]:
        """A function that adds to an entry its pin, its borrowers, and whether it is being fetched."""
        pins = {pin.name for pin in scan(self._store.pins)}
        busy = {activity.key.removesuffix("-lfs") for activity in running(self._store)}
        borrowers = Borrowers(self._store)

        def add(entry: Entry) -> Entry:
            key = layout.repository_key(entry.repository) if pins or busy else ""
            pinned, fetching = key in pins, key in busy and entry.kind is Kind.MIRROR
            found = borrowers.of(entry.name)
            if fetching and entry.damage == LOST_INDEX:
                entry = replace(entry, damage=None)  # git writes a pack first, and then its index
            if pinned or fetching or found:
                return replace(entry, pinned=pinned, fetching=fetching, borrowers=found)
            return entry

        return add

    def _recall(self, name: str) -> Entry | None:
        if self._memory is None:
            return self._read(name)
        record = (
            f"{self._root}/{name}/{layout.COMMIT_RECORD}" if "/" in name else f"{self._records}/{name}.json"
        )
        parts = ("",) if "/" in name else ("", "/FETCH_HEAD", "/objects/pack")
        stamp = (_modified(record), *(_modified(f"{self._root}/{name}{part}") for part in parts))
        if (known := self._memory.get(name)) and known[0] == stamp:
            return known[1]
        if entry := self._read(name):
            self._memory[name] = (stamp, entry)
        return entry

    def _read(self, name: str) -> Entry | None:
        if "/" in name:
            return self._read_snapshot(name)
        return self._read_shallow(name) if _is_shallow_name(name) else self._read_mirror(name)

    def _read_shallow(self, name: str) -> Entry | None:
        path = f"{self._root}/{name}"
        # Check twice before reporting damage, because a job may be changing the copy.
        damage = copy_damage(path, quick=True) and copy_damage(path, quick=True)
        if damage and not layout.looks_like_shallow_copy(path):
            return None
        record = read_record(f"{path}/{layout.SHALLOW_RECORD}")
        url, repository = self._identify(name, record.get("url"), name)
        return Entry(
            Kind.SHALLOW,
            self._store.root,
            name,
            url,
            repository,
            measure(path).allocated,  # This is quick, because a shallow copy has few files.
            True,
            parse_time(record.get("last_accessed")) or _modified(path),
            parse_time(record.get("last_fetched")),
            whole_number(record.get("hits")) or 0,
            damage=damage,
        )

    def _read_mirror(self, name: str) -> Entry | None:
        path = f"{self._root}/{name}"
        record = read_record(f"{self._records}/{name}.json")
        damage = missing_part(path)
        if damage and not layout.looks_like_mirror(path):
            return None
        url, repository = self._identify(name, record.get("url"), name)
        size = whole_number(record.get("size_bytes"))
        fetched = parse_time(record.get("last_fetched")) or _modified(
            f"{path}/FETCH_HEAD", f"{path}/objects/pack"
        )
        accessed = parse_time(record.get("last_accessed")) or fetched or _modified(path)
        # Our fetches leave no FETCH_HEAD, but that of actions/checkout's reference-cache does.
        if (by_another_tool := _modified(f"{path}/FETCH_HEAD")) > accessed:
            accessed, fetched = by_another_tool, max(fetched, by_another_tool)
        return Entry(
            Kind.MIRROR,
            self._store.root,
            name,
            url,
            repository,
            size or 0,
            size is not None,
            accessed,
            fetched or None,
            whole_number(record.get("hits")) or 0,
            damage=damage or (str(record["damage"]) if record.get("damage") else _lost_index(path)),
        )

    def _read_snapshot(self, name: str) -> Entry | None:
        path = f"{self._root}/{name}"
        record = read_record(f"{path}/{layout.COMMIT_RECORD}")
        commit = recorded_commit(record)
        damage = None
        if not commit:
            if not layout.looks_like_snapshot(path):
                return None
            damage = "its record is missing or garbled"
        elif not os.access(f"{path}/.git/HEAD", os.F_OK):
            damage = "its git directory is missing"
        if not commit or len(commit) < 40:
            commit = checked_out_commit(path) or commit or name.partition("/")[2]
        url, repository = self._identify(name, record.get("url"), f"{name}/.git")
        size = whole_number(record.get("sizeBytes"))
        cloned = parse_time(record.get("clonedAt"))
        ref = record.get("ref")
        return Entry(
            Kind.SNAPSHOT,
            self._store.root,
            name,
            url,
            repository,
            size or 0,
            size is not None,
            parse_time(record.get("lastAccessed")) or cloned or _modified(path),
            cloned,
            whole_number(record.get("hits")) or 0,
            commit,
            ref if isinstance(ref, str) else None,
            damage,
        )

    def _identify(self, name: str, recorded: object, git_dir: str) -> tuple[str, str]:
        if isinstance(recorded, str) and (known := _parse_recorded_url(recorded)):
            return known
        if url := origin_url(read_config_text(self._store.root / git_dir)):
            return url.text, url.identity
        top = name.partition("/")[0]
        return _parse_recorded_url(
            str(read_record(f"{self._root}/{top}/{layout.REPO_RECORD}").get("url"))
        ) or (
            "",
            top,
        )


def change_stamp(store: Store) -> tuple[float, ...]:
    """A value that changes whenever any refcache process changes an entry or a claim on one."""
    claims = (store.borrowers, store.pins, store.workspaces)
    settings = config_files(store.config_file)
    return tuple(_modified(str(path)) for path in (store.root, store.home, store.records, *settings, *claims))
