"""Copies cached LFS objects into a job's repository, and keeps those that the job downloads.

They are copied and never linked, so nothing that a job does to its files can reach the cache or another job.
Each copy is checked against its hash. Errors stay here: git-lfs downloads whatever we don't provide.
"""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from refcache.base.errors import explain_fault, surviving_faults
from refcache.base.events import CacheUse, Work
from refcache.base.parallel import run_all
from refcache.base.system.files import is_real_dir, scan, unique_name
from refcache.base.urls import RepoUrl
from refcache.git.runner import Git
from refcache.intercept.lfs.job_clone import JobClone, find_admitted_clone
from refcache.intercept.lfs.rehearsal import objects_to_download, operands_of
from refcache.intercept.lfs.turns import Turn
from refcache.intercept.records import may_count
from refcache.intercept.room import NoRoomError, require_room_to_keep
from refcache.intercept.scope import cached_url, open_store
from refcache.store import locks, spares
from refcache.store.directory import Store
from refcache.store.history import logged
from refcache.store.ledger import add_counts
from refcache.store.mirrors import lfs
from refcache.store.mirrors.mirror import Mirror
from refcache.store.room import announced_fetch

_DOING = "sharing LFS files"  # for the crash log
_COPIES_AT_ONCE = 4
_WATCH_SECONDS = 0.1


class Sharing:
    """Shares objects for one run of git-lfs. While git-lfs downloads, a thread caches each new object."""

    @classmethod
    def open(cls, cache_dir: str, command: list[str], end_git_lfs: Callable[[], None]) -> Sharing | None:
        """None if this run is to go without the cache."""
        with surviving_faults(_DOING, cache_dir):
            store, operands = open_store(cache_dir), operands_of(command[2:])
            if operands is None:
                return None
            clone = find_admitted_clone(command[0], "".join(operands[:1]), store.settings.lease_time)
            if clone and (url := cached_url(store, clone.address)):
                store.prepare()
                return cls(store, url, clone, command[0], end_git_lfs)
        return None

    def __init__(
        self, store: Store, url: RepoUrl, clone: JobClone, git_lfs: str, end_git_lfs: Callable[[], None]
    ) -> None:
        self._store, self._clone, self._git_lfs, self._end_git_lfs = store, clone, git_lfs, end_git_lfs
        self._work, self._began, self._parent = Work(), time.monotonic(), os.getppid()
        self._mirror = Mirror(store, url, Git(Work(), url.text))
        self._holders = lfs.holders(self._mirror)
        self._turn = Turn(store, url, self._work)
        self._announcement, self._announced_bytes = ExitStack(), 0
        self._wanted: dict[str, int] = {}  # the size of each object, by its id
        self._awaited: dict[str, int] = {}  # those that git-lfs has yet to download
        self._wanted_bytes = self._lent_bytes = self._kept_bytes = 0
        self._why_not_kept = ""
        self._mutex = threading.Lock()  # for `_awaited` and `_turn`
        self._has_ended = threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()

    def provide_for_download(self, arguments: list[str]) -> None:
        with self._giving_up_on_errors():
            wanted = objects_to_download(self._git_lfs, arguments, str(self._clone.objects.parent))
            self._provide(wanted, is_all=True)

    def provide_for_smudge(self, oid: str, size: int) -> None:
        # With a filter on paths, we can't tell whether git-lfs will want this file.
        if oid not in self._wanted and not self._clone.skips_some_paths:
            with self._giving_up_on_errors():
                if not lfs.object_path(self._clone.objects, oid).exists():
                    self._provide({oid: size}, is_all=False)

    def _provide(self, wanted: dict[str, int], *, is_all: bool) -> None:
        self._wanted.update(wanted)
        self._wanted_bytes += sum(wanted.values())
        self._announce_need()
        if not (missing := self._lend(wanted)) or self._why_not_kept:
            return
        self._require_room()  # Without this check, other jobs would wait for objects that we can't keep.
        with self._mutex:
            self._turn.wait_or_take(missing, self._is_cached, is_all=is_all)
            missing = self._lend(missing)  # even with no wait, another job may just have finished
            self._awaited.update(missing)
            self._turn.announce(missing)

    def _announce_need(self) -> None:
        """Tell other processes how much disk space this job needs. A checkout's need grows file by file."""
        if self._wanted_bytes > self._announced_bytes * 1.1:
            earlier, self._announcement = self._announcement, ExitStack()
            self._announcement.enter_context(announced_fetch(self._store, self._wanted_bytes))
            self._announced_bytes = self._wanted_bytes
            earlier.close()

    def _require_room(self) -> None:
        require_room_to_keep(self._store, self._wanted_bytes, what="These LFS files are")

    def _is_cached(self, oid: str) -> bool:
        return lfs.find_object(self._holders, oid) is not None

    def _lend(self, objects: Mapping[str, int]) -> dict[str, int]:
        """Copy the cached objects into the job's repository. Returns the objects that the job still lacks."""
        cached = [(oid, source) for oid in objects if (source := lfs.find_object(self._holders, oid))]
        steps = [partial(self._lend_one, source, objects[oid]) for oid, source in cached]
        results = run_all(steps, Work(), _COPIES_AT_ONCE)
        lent = {oid for (oid, _), is_lent in zip(cached, results) if is_lent}
        self._lent_bytes += sum(objects[oid] for oid in lent)
        return {oid: size for oid, size in objects.items() if oid not in lent}

    def _lend_one(self, source: Path, size: int, _: Work) -> bool:
        # git-lfs clears this folder of what a killed job has left.
        temporary = self._clone.objects.with_name("tmp") / f"refcache-{unique_name()}"
        target = lfs.object_path(self._clone.objects, source.name)
        try:
            temporary.parent.mkdir(parents=True, exist_ok=True)
            if not lfs.copy_if_intact(source, temporary):
                source.unlink()  # so that this job's download replaces it
            elif temporary.stat().st_size == size:
                target.parent.mkdir(parents=True, exist_ok=True)
                temporary.rename(target)
                spares.note_use(source)  # a prune reads this time as the last use
                return True
        except OSError:
            pass  # a prune has taken it, it is another user's, or the job's disk is full
        finally:
            with suppress(OSError):
                temporary.unlink()
        return False

    def _watch(self) -> None:
        seen_bytes, pause = 0, _WATCH_SECONDS
        while not self._has_ended.wait(pause):
            if os.getppid() != self._parent:
                # Our parent script has ended: git took it for git-lfs, and sent it a signal.
                self._end_git_lfs()
            with self._giving_up_on_errors():
                began = time.thread_time()
                arrived = self._arrived()
                # Looking for many thousands of objects must not take a core from the job.
                pause = max(_WATCH_SECONDS, 10 * (time.thread_time() - began))
                self._keep(arrived)
                if (done_bytes := self._downloaded_bytes()) != seen_bytes:
                    seen_bytes = done_bytes
                    self._turn.report_progress(done_bytes, self._wanted_bytes - self._lent_bytes or 1)

    def _arrived(self) -> list[Path]:
        """The awaited objects that are fully downloaded. git-lfs names an object only once it is whole."""
        places = (lfs.object_path(self._clone.objects, oid) for oid in list(self._awaited))
        return [place for place in places if place.exists()]

    def _downloaded_bytes(self) -> int:
        size = self._kept_bytes
        for partial_file in scan(self._clone.objects.with_name("incomplete")):
            with suppress(OSError):
                size += partial_file.stat().st_size
        return size

    def _keep(self, arrived: list[Path]) -> None:
        if arrived:
            with spares.scratch_folder(self._store) as scratch:
                for source in arrived:
                    self._keep_one(source, scratch / source.name)
                    self._awaited.pop(source.name, None)
                    self._turn.report_progress(self._kept_bytes, self._wanted_bytes - self._lent_bytes or 1)
        # The job's thread holds the mutex while it waits for another job, and then it isn't our turn.
        if self._mutex.acquire(blocking=False):
            if not self._awaited:
                self._turn.end()
            self._mutex.release()

    def _keep_one(self, source: Path, temporary: Path) -> None:
        cached = lfs.find_object(self._holders, source.name)
        if cached and os.access(cached, os.R_OK):
            return  # another job has downloaded it too
        self._require_room()
        if not lfs.copy_if_intact(source, temporary):
            return
        with locks.using(self._store, self._mirror.key, Work()):
            holder = next((folder for folder in self._holders if is_real_dir(folder)), None)
            if holder is None:
                raise NoRoomError("The cache has no copy of the repository to keep them with.")
            self._store.share(temporary)
            os.replace(temporary, lfs.make_place(self._store, holder, source.name))
        self._kept_bytes += self._wanted[source.name]

    @contextmanager
    def _giving_up_on_errors(self) -> Iterator[None]:
        """After an error we keep no more objects, and no other job waits for us. Lending goes on."""
        try:
            yield
        except Exception as error:
            self._why_not_kept = explain_fault(error, _DOING, self._store.root)
            with self._mutex, suppress(OSError):
                self._awaited.clear()
                self._turn.end()

    def finish(self) -> None:
        """Keep the last objects and log the run. Call this after git-lfs has ended."""
        self._has_ended.set()
        self._watcher.join()
        with self._giving_up_on_errors():
            self._keep(self._arrived())
        with surviving_faults(_DOING, self._store.root):
            self._turn.end()
            self._announcement.close()
            if self._wanted:
                self._write_down()

    def _write_down(self) -> None:
        with logged(self._store, "lfs", self._mirror.url, self._work, began=self._began) as facts:
            if self._lent_bytes == self._wanted_bytes:
                facts.outcome = CacheUse.HIT
            else:
                facts.outcome = CacheUse.UPDATED if self._lent_bytes else CacheUse.MISS
            facts.note = self._why_not_kept and f"The LFS files were not kept. {self._why_not_kept}"
            facts.avoided_bytes = self._lent_bytes + self._kept_bytes
            if self._kept_bytes and may_count(self._store):
                add_counts(self._store, self._work, fetched_bytes=self._kept_bytes)
                if self._mirror.path.is_dir():
                    self._mirror.note()
