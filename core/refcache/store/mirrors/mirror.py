"""One repository's mirror: its place, its locks and its record."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from refcache.base.errors import Failure, GitError
from refcache.base.events import CacheUse, Work
from refcache.base.system.files import Record, read_record
from refcache.base.system.sizes import measure
from refcache.base.units import format_time
from refcache.base.urls import RepoUrl
from refcache.git.configfile import Config, origin_url, read_config_text, render_config
from refcache.git.ref_files import read_ref_files
from refcache.git.refs import HEADS, Refs
from refcache.git.remote import peel, read_refs
from refcache.git.runner import Git, Patience
from refcache.store import ledger
from refcache.store.activity import writing
from refcache.store.directory import Store
from refcache.store.layout import mirror_name, repository_key
from refcache.store.mirrors.health import debris, packs, unindexed_packs, visible_damage
from refcache.store.mirrors.lookup import find_mirror, mirror_url
from refcache.store.mirrors.packs import TOO_MANY_PACKS, bytes_to_merge, merge_small_packs
from refcache.store.room import has_room_for_optional

# Git's own clean-up knows nothing of the workspaces that borrow from a mirror.
_NO_AUTOMATIC_GC: Config = (
    ("gc.auto", "0"),
    ("gc.pruneExpire", "never"),
    ("maintenance.auto", "false"),
    ("refcache.managed", "true"),
)
_ON_DEMAND_REFS_KEPT = 2000


class Mirror:
    def __init__(self, store: Store, url: RepoUrl, git: Git, path: Path | None = None) -> None:
        """`git` has the caller's credentials.

        Give `path` to use that folder, instead of looking the mirror up by its URL.
        """
        self.store = store
        self.url = url
        self.key = repository_key(url.identity)
        self.path = path or find_mirror(store, url) or store.root / mirror_name(url)
        self._git = git._replace(umask=store.umask)

    @property
    def git(self) -> Git:
        return self._git.at(self.path).configured(("core.hooksPath", os.devnull))

    def reporting_to(self, work: Work) -> Mirror:
        """A separate Mirror object for another thread, with that thread's Work."""
        return Mirror(self.store, self.url, self._git._replace(work=work), self.path)

    def set_patience(self, patience: Patience) -> None:
        self._git = self._git._replace(patience=patience)

    def exists(self) -> bool:
        """Whether the mirror exists. Another process may have made it under another spelling of the URL."""
        if not self.path.exists():
            self.path = find_mirror(self.store, self.url) or self.path
        return self.path.exists()

    def generation(self) -> int | None:
        """A number that changes when the mirror is rebuilt. None if there is no mirror."""
        return self.path.stat().st_ino if self.path.exists() else None

    def refs(self, *, checked: bool = True) -> Refs:
        """The mirror's refs. With `checked`, git also verifies that the objects which they name exist."""
        if problem := visible_damage(self.path):
            raise GitError(Failure.DAMAGE, f"The mirror of {self.url} is damaged: {problem}.")
        return (None if checked else read_ref_files(self.path)) or read_refs(self.git)

    def check_refs(self) -> None:
        self.git.run("show-ref", "--dereference", "--quiet", ok=(0, 1))

    def held_commit(self, refs: Refs, object_id: str) -> str:
        """The commit that `object_id` names, if a ref leads to it, and otherwise "".

        A commit that no ref leads to could be dropped by a repack while a workspace borrows it.
        """
        tips = [name for name, target in refs.targets.items() if object_id in (target, refs.peeled.get(name))]
        if any(name.startswith(HEADS) for name in tips):
            return object_id  # only a branch is sure to point at a commit
        commit = peel(self.git, object_id)
        if not commit:
            return ""
        is_reachable = tips or not self.git.run("rev-list", "-1", commit, "--not", "--all")
        return commit if is_reachable else ""

    @contextmanager
    def writing(self, action: str, timeout: float | None = None) -> Iterator[None]:
        """Hold the write lock. Meanwhile `git` inherits it and shows its progress to other processes."""
        unlocked = self._git
        with writing(self.store, self.key, self.url.text, action, unlocked.work, timeout) as writer:
            self._git = unlocked._replace(work=writer.work).holding(writer.lock)
            try:
                self.store.sweep_staging(self.key)
                if self.exists():
                    self.store.share_ahead(self.path)
                    self.sweep()
                    self._restore_indexes()
                yield
            except BaseException:
                with suppress(OSError):
                    self.sweep()
                raise
            finally:
                self._git = unlocked
                self.store.share_tree(self.path)

    def sweep(self) -> None:
        for leftover in debris(self.path):
            leftover.unlink(missing_ok=True)

    def _restore_indexes(self) -> None:
        for pack in unindexed_packs(self.path):
            try:
                self.git.run("index-pack", str(pack))
            except GitError as error:
                # Delete a pack that git can't index. But if the disk is full or the mirror is damaged, the
                # pack may be fine.
                if error.failure is not Failure.DISK_FULL and not visible_damage(self.path):
                    pack.unlink()

    @property
    def adopted(self) -> bool:
        """Whether the mirror has our config. One that another tool made lacks it until `adopt`."""
        config = read_config_text(self.path)
        return "[refcache]" in config and (not self.store.settings.shared or "sharedRepository" in config)

    def adopt(self, path: Path) -> None:
        """Make a bare repository safe to borrow from. Needs the write lock."""
        config = read_config_text(path)
        if (known := origin_url(config)) and known.login:
            lines = config.splitlines(keepends=True)
            config = "".join(line for line in lines if not (line.lstrip().startswith("url") and "@" in line))
            config += os.fsdecode(render_config([("remote.origin.url", known.text)]))
            (path / "FETCH_HEAD").unlink(missing_ok=True)
        shared = [("core.sharedRepository", "group")] if self.store.settings.shared else []
        self.store.write(path / "config", os.fsencode(config) + render_config([*shared, *_NO_AUTOMATIC_GC]))
        self.store.share_tree(path)

    def pack_sizes(self) -> dict[str, int]:
        return {pack.name: pack.stat().st_size for pack in packs(self.path)}

    def merge_packs_if_too_many(self) -> None:
        """Merge the small packs if there are too many. Needs the write lock.

        A job is waiting, so unless there is plenty of room, the merge is left to upkeep.
        """
        sizes = self.pack_sizes().values()
        if len(sizes) >= TOO_MANY_PACKS and has_room_for_optional(self.store, bytes_to_merge(sizes)):
            merge_small_packs(self.git, self.path)

    def record(self) -> Record:
        return read_record(ledger.record_path(self.store, self.path.name))

    @contextmanager
    def editing(self) -> Iterator[Record]:
        with ledger.editing(
            self.store, ledger.record_path(self.store, self.path.name), self._git.work
        ) as record:
            record["url"] = (mirror_url(self.store, self.path.name) or self.url).text
            yield record

    def note(self, **facts: object) -> None:
        """Record the mirror's size after a change, along with these facts."""
        size = measure(self.path).allocated
        with self.editing() as record:
            record.setdefault("last_accessed", format_time(time.time()))
            record.update(facts, size_bytes=size)

    def note_use(self, use: CacheUse, what: str, on_demand_ref: str, *, asked_remote: bool) -> None:
        with self.editing() as record:
            ledger.note_use(record, use, what)
            if asked_remote:
                record["last_fetched"] = record["last_accessed"]
            if on_demand_ref:
                asked = ledger.section(record, "asked")
                asked.pop(on_demand_ref, None)
                asked[on_demand_ref] = record["last_accessed"]
                for name in list(asked)[:-_ON_DEMAND_REFS_KEPT]:
                    del asked[name]
