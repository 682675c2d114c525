"""What the cache holds of one repository, in its mirror and its shallow copy."""

from __future__ import annotations

import errno
import os
import re
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path

from refcache.base.errors import Failure, GitError
from refcache.base.events import Work
from refcache.base.system.files import link_or_copy
from refcache.base.system.sizes import disk_space
from refcache.base.urls import RepoUrl
from refcache.git.gitdir import write_alternates
from refcache.git.runner import Git
from refcache.intercept.job_repository import JobRepository
from refcache.intercept.room import NoRoomError
from refcache.intercept.scratch import Scratch
from refcache.store import locks
from refcache.store.directory import Store
from refcache.store.mirrors.job_packs import is_damaged
from refcache.store.mirrors.mirror import Mirror
from refcache.store.mirrors.shallow_copy import Contents, ShallowCopy, copy_damage
from refcache.store.room import job_needs, room_for_fetches
from refcache.store.spares import scratch_folder

_SCRATCH_BYTES = 1_000_000  # an empty scratch repository, with a few new commits


def _make_dir(path: Path) -> None:
    path.mkdir()


def _link_by_name(source: Path, target: Path) -> None:
    if not target.is_symlink():
        target.symlink_to(source.resolve(strict=True))


def _is_full_disk(error: Exception) -> bool:
    if isinstance(error, OSError):
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    return isinstance(error, GitError) and error.failure is Failure.DISK_FULL


class Holdings:
    """Between `open` and `close`, `scratch` can read their objects, and no prune can take those away."""

    def __init__(self, store: Store, url: RepoUrl, id_length: int, job: JobRepository | None = None) -> None:
        self._store, self._id_length, self._stack = store, id_length, ExitStack()
        self.job = job  # the job's repository, if we may write the answer there
        self.copy = ShallowCopy(store, url)
        self.mirror = Mirror(store, url, Git(Work(), url.text))
        self.contents = Contents()  # of the shallow copy, while it is open
        self.generation: int | None = None  # of the mirror, while it is open
        self.has_damaged_mirror = self.mirror.path.exists() and is_damaged(self.mirror)

    @cached_property
    def scratch(self) -> Scratch:
        url = self.mirror.url.text
        if self.job and not self.is_scratch_in_cache:
            return Scratch(
                self._stack.enter_context(self.job.temporary_folder()), self._id_length, url, _make_dir
            )
        folder = self._stack.enter_context(scratch_folder(self._store))
        return Scratch(folder, self._id_length, url, self._store.make_dir)

    @cached_property
    def is_scratch_in_cache(self) -> bool:
        """If the cache's disk has no free block or inode, the scratch repository goes inside the job's."""
        disk = os.statvfs(self._store.root)
        is_full = disk.f_bavail * disk.f_frsize < _SCRATCH_BYTES or (disk.f_files and disk.f_favail < 100)
        return not (is_full and self.job)

    def choose_place_for_answers(self, *, is_cut: bool) -> None:
        """Choose the folder for the answer's pack.

        If possible, it goes where the job's download would have gone, so that it needs no extra space.
        """
        size = self.likely_answer_bytes(is_cut=is_cut)
        if self.job:
            folder, make_dir = self._stack.enter_context(self.job.temporary_folder()), _make_dir
        else:
            # A mirror's size says little about a few recent commits.
            needed = _SCRATCH_BYTES if is_cut and not self.uses_copy else size
            if disk_space(self._store.root)[1] < needed:
                raise NoRoomError("The cache's disk is full.")
            folder, make_dir = self.scratch.folder / "answers", self._store.make_dir
            make_dir(folder)
        is_tight = disk_space(folder)[1] < size + max(room_for_fetches(self._store), job_needs(size))
        self.scratch.write_answers_in(folder, make_dir=make_dir, compact=is_tight)

    @property
    def uses_copy(self) -> bool:
        return bool(self.contents.packs)

    @property
    def uses_mirror(self) -> bool:
        return self.generation is not None

    def open(self, *, with_copy: bool) -> bool:
        """Make the cached objects readable by `scratch`. Returns whether the repository has any."""
        if self.mirror.path.exists() and not self.has_damaged_mirror:
            try:
                self._stack.enter_context(locks.using(self._store, self.mirror.key, Work()))
            except OSError as error:
                # With no inode for the lock, go on. If a prune takes the mirror, the server answers.
                if not _is_full_disk(error):
                    raise
            self.generation = self.mirror.generation()
        if self.uses_mirror:
            write_alternates(self.scratch.folder, self.mirror.path / "objects")
        if with_copy:
            self.open_copy()
        return self.uses_mirror or self.uses_copy

    def open_copy(self) -> None:
        if self.copy.contents().packs:
            # A hard link can't lead to another disk, and a copy would take the job's room.
            link = link_or_copy if self.is_scratch_in_cache else _link_by_name
            self.contents = self.copy.link_into(self.scratch.packs, link)

    def close(self) -> None:
        """`scratch` is empty after this."""
        self._stack.close()
        self.__dict__.pop("scratch", None)
        self.contents, self.generation = Contents(), None

    def be_the_one_to_keep(self, *, is_shallow: bool) -> None:
        """Take a lock, so that only one of the jobs that miss together stores its download.

        The other jobs get BusyError.
        """
        lock = locks.lock_path(self._store, self.mirror.key, "shallow" if is_shallow else "full")
        self._stack.enter_context(locks.hold(self._store, lock, Work(), timeout=0))

    def likely_answer_bytes(self, *, is_cut: bool) -> int:
        """Estimate the answer's size in bytes.

        The estimate is zero if nothing is cached, and far too high for a few commits from a mirror.
        """
        in_copy = self.copy.size_of(self.copy.contents().packs) if is_cut else 0
        return in_copy or sum(self.mirror.pack_sizes().values())

    def note_failure(self, error: Exception) -> None:
        """Drop the shallow copy, and mark the mirror if it is damaged, so that later jobs avoid them."""
        if isinstance(error, NoRoomError) or _is_full_disk(error):
            return
        copy_is_damaged = bool(self.uses_copy and copy_damage(self.copy.path, quick=False))
        if self.uses_copy:
            self.copy.discard()  # Replacing the copy costs only one job's download.
        if isinstance(error, GitError) and self.uses_mirror and not copy_is_damaged:
            with suppress(OSError):
                if damage := self._mirror_damage(error):
                    with self.mirror.editing() as record:
                        record["damage"] = damage

    def _mirror_damage(self, error: GitError) -> str:
        """Git's report of damage to the mirror if a check confirms it, or else an empty string.

        We check because the server may be at fault, and a rebuild is costly.
        """
        git = self.mirror.git
        try:
            git.run("rev-list", "--objects", "--all", "--quiet")  # reads every commit and tree
            for unread in re.findall(r"unable to read ([0-9a-f]{40,64})", error.evidence):
                if "missing" not in git.run("cat-file", "--batch-check", stdin=unread.encode()):
                    return error.evidence
        except GitError as confirmed:
            return confirmed.evidence
        names_corruption = re.search("is corrupt|is empty|inflate", error.evidence)
        return error.evidence if error.failure is Failure.DAMAGE and names_corruption else ""
