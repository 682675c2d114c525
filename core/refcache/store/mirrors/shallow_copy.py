"""A shallow copy: the commits that jobs fetched lately with `--depth`, and no history behind them.

It is a folder of packs and no git repository, so no release takes it for a mirror. Packs never change, and
`contents.json` names them, so a reader that links them into a repository of its own needs no lock.
"""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from refcache.base.errors import BusyError
from refcache.base.events import CacheUse, Work
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import is_real_dir, link_or_copy, read_record, remove, scan, whole_number
from refcache.base.system.sizes import measure
from refcache.base.units import format_time
from refcache.base.urls import RepoUrl
from refcache.git.pack_index import PackIndex, with_index
from refcache.store import ledger, locks
from refcache.store.directory import Store
from refcache.store.layout import SHALLOW_CONTENTS, SHALLOW_RECORD, repository_key, shallow_name

RECENT_FETCHES = 16
# The most commits that the recent fetches may name. This keeps contents.json within a record's size limit.
MOST_COMMITS = 4000
_MOST_PACKS = 16
_SMALL_BYTES = 1_000_000
_LOCK_SECONDS = 0.05  # A job that holds the lock for longer is probably storing the same commit.

# Functions that make one pack: of the given objects, or of all that the given tips lead to, up to the given
# shallow commits.
PackObjects = Callable[[Iterable[str]], PackIndex]
PackCommits = Callable[[Iterable[str], Iterable[str]], PackIndex]


class Fetched(NamedTuple):
    """What one job asked for, and the commits at which its history was cut."""

    tips: tuple[str, ...]
    boundary: tuple[str, ...]


class Contents(NamedTuple):
    """What a shallow copy holds. Each commit has all its files, and its parents unless it is `shallow`."""

    packs: tuple[str, ...] = ()
    shallow: tuple[str, ...] = ()
    recent: tuple[Fetched, ...] = ()  # latest first
    compact_bytes: int = 0  # the copy's size when it was last a single pack

    @property
    def tips(self) -> list[str]:
        return list(dict.fromkeys(tip for fetched in self.recent for tip in fetched.tips))


def read_contents(path: str | Path) -> Contents | None:
    """Read a shallow copy's contents.json. Returns None if it is missing or garbled."""
    record = read_record(f"{path}/{SHALLOW_CONTENTS}")
    try:
        recent = tuple(Fetched(tuple(tips), tuple(boundary)) for tips, boundary in record["recent"])
        found = Contents(
            tuple(record["packs"]),
            tuple(record["shallow"]),
            recent,
            whole_number(record["compact_bytes"]) or 0,
        )
        ids = " ".join((*found.shallow, *(one for fetched in recent for part in fetched for one in part)))
        are_packs = all(re.fullmatch(r"pack-[0-9a-f]{40,64}\.pack", name) for name in found.packs)
    except (KeyError, TypeError, ValueError):
        return None
    return (
        found
        if found.packs and are_packs and re.fullmatch(r"[0-9a-f]{40,64}( [0-9a-f]{40,64})*", ids)
        else None
    )


def copy_damage(path: str | Path, *, quick: bool) -> str | None:
    if not (contents := read_contents(path)):
        return "its list of contents is missing or garbled"
    for name in contents.packs:
        for file in with_index(Path(path, name)):
            if not file.is_file():
                return f"{file.name} is missing"
            if not quick and not _has_its_checksum(file, len(contents.tips[0]) // 2):
                return f"{file.name} is corrupt"
    return None


def _has_its_checksum(file: Path, width: int) -> bool:
    """Whether a pack or an index ends with the hash of all its earlier bytes, as it should."""
    import hashlib

    checksum, left = hashlib.new("sha1" if width == 20 else "sha256"), file.stat().st_size - width
    with open(file, "rb") as data:
        while left > 0 and (chunk := data.read(min(left, 1 << 20))):
            checksum.update(chunk)
            left -= len(chunk)
        return data.read() == checksum.digest()


class ShallowCopy:
    def __init__(self, store: Store, url: RepoUrl) -> None:
        self._store, self._url = store, url
        self.key = repository_key(url.identity)
        self.path = store.root / shallow_name(url)

    def contents(self) -> Contents:
        """What the copy holds. The result is empty if the copy is missing or unusable."""
        return (is_real_dir(self.path) and read_contents(self.path)) or Contents()

    def link_into(self, folder: Path, link: Callable[[Path, Path], None] = link_or_copy) -> Contents:
        """Link the packs into a repository's `objects/pack`, where they stay even if the copy is removed."""
        for _ in range(2):  # another job may be replacing them
            contents = self.contents()
            with suppress(FileNotFoundError):
                for name in contents.packs:
                    for file in with_index(self.path / name):
                        link(file, folder / file.name)
                return contents
            for item in scan(folder):
                os.unlink(item.path)
        return Contents()

    def size_of(self, packs: Iterable[str]) -> int:
        return measure(*(self.path / name for name in packs)).allocated

    def add(self, whole: PackIndex, fetched: Fetched, pack_objects: PackObjects | None) -> None:
        """Keep what the copy lacks of `whole`, a pack with all that one job got. Raises BusyError.

        Without `pack_objects`, `whole` itself is moved into the copy. Nobody else may then have a hard link
        to it.
        """
        with self._writing():
            old = Contents() if copy_damage(self.path, quick=True) else self.contents()
            if old.recent[:1] == (fetched,):
                return
            lacking = set(whole.object_ids())
            for name in old.packs:
                lacking.difference_update(PackIndex(self.path / name, len(fetched.tips[0])).object_ids())
            added = [pack_objects(lacking) if pack_objects else whole] if lacking else []
            # A commit stops being shallow if this job got its parents. A commit at this job's boundary
            # becomes shallow only if it is new here.
            still = (one for one in old.shallow if one not in whole or one in fetched.boundary)
            new = (one for one in fetched.boundary if one in lacking)
            recent = _bounded([fetched, *(other for other in old.recent if other.tips != fetched.tips)])
            self._write(old._replace(shallow=(*still, *new), recent=recent), added)

    def is_overgrown(self) -> bool:
        contents = self.contents()
        return len(contents.packs) > 1 and (
            len(contents.packs) > _MOST_PACKS
            or len(contents.shallow) > MOST_COMMITS
            or self.size_of(contents.packs) > 2 * contents.compact_bytes + _SMALL_BYTES
        )

    def compact(self, folder: Path, pack_commits: PackCommits) -> None:
        """Drop what the recent fetches don't need. `pack_commits` reads the packs in `folder`."""
        with self._writing():
            if (old := self.link_into(folder)).packs:
                cuts = {*old.shallow, *(one for fetched in old.recent for one in fetched.boundary)}
                pack = pack_commits(old.tips, cuts)
                self._write(
                    Contents((), tuple(one for one in sorted(cuts) if one in pack), old.recent), [pack]
                )

    def discard(self) -> None:
        """Remove a copy that failed to serve a job. The next job's pack starts a new one."""
        with suppress(BusyError, OSError), self._writing():
            if is_real_dir(self.path):
                remove(self._store.discard(self.path))

    def note_use(self, use: CacheUse, what: str) -> None:
        if is_real_dir(self.path):
            with ledger.editing(self._store, self.path / SHALLOW_RECORD, Work()) as record:
                ledger.note_use(record, use, what)
                record["url"], record["last_fetched"] = self._url.text, record["last_accessed"]

    def _writing(self) -> AbstractContextManager[int]:
        path = locks.lock_path(self._store, self.key, "write")
        return locks.hold(self._store, path, Work(), timeout=_LOCK_SECONDS)

    def _write(self, contents: Contents, added: list[PackIndex]) -> None:
        """Add packs and write the new contents, atomically.

        Packs that the contents don't name, such as a killed job's, are deleted.
        """
        store = self._store
        if not contents.packs:
            contents = contents._replace(compact_bytes=measure(*(new.pack for new in added)).allocated)
        contents = contents._replace(packs=tuple({*contents.packs, *(new.pack.name for new in added)}))
        with store.staged(self.key) as staging:
            folder = self.path if is_real_dir(self.path) else staging
            store.make_dir(folder)
            for file in (file for new in added for file in with_index(new.pack)):
                # Linux lets only those who may write a file make a link to it.
                file.chmod(file.stat().st_mode | 0o200)
                os.rename(file, folder / file.name)
                store.share(folder / file.name)
            store.write_record(folder / SHALLOW_CONTENTS, contents._asdict())
            for item in scan(folder):
                if item.name.startswith("pack-") and f"{Path(item.name).stem}.pack" not in contents.packs:
                    os.unlink(item.path)
            if folder == staging:
                record = {"url": self._url.text, "last_accessed": format_time(time.time())}
                store.write_record(folder / SHALLOW_RECORD, record)
                os.rename(staging, self.path)


def _bounded(recent: list[Fetched]) -> tuple[Fetched, ...]:
    recent = recent[:RECENT_FETCHES]
    while sum(len(fetched.tips) + len(fetched.boundary) for fetched in recent) > MOST_COMMITS and recent[1:]:
        recent.pop()
    return tuple(recent)
