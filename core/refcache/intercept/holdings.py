"""What the cache holds of one repository, in its mirror and its shallow copy."""

from __future__ import annotations

import re
from contextlib import ExitStack, suppress
from functools import cached_property

from refcache.base.errors import Failure, GitError
from refcache.base.events import Work
from refcache.base.urls import RepoUrl
from refcache.git.gitdir import write_alternates
from refcache.git.runner import Git
from refcache.intercept.scratch import Scratch
from refcache.mirrors.job_packs import is_damaged
from refcache.mirrors.mirror import Mirror
from refcache.mirrors.shallow_copy import Contents, ShallowCopy, copy_damage
from refcache.store import locks
from refcache.store.directory import Store
from refcache.store.spares import scratch_folder


class Holdings:
    """From `open` to `close`, `scratch` sees them, and they don't go."""

    def __init__(self, store: Store, url: RepoUrl, id_length: int) -> None:
        self._store, self._id_length, self._stack = store, id_length, ExitStack()
        self.copy = ShallowCopy(store, url)
        self.mirror = Mirror(store, url, Git(Work(), url.text))
        self.contents = Contents()  # of the shallow copy, if that is open
        self.generation: int | None = None  # of the mirror, if that is
        self.has_damaged_mirror = self.mirror.path.exists() and is_damaged(self.mirror)

    @cached_property
    def scratch(self) -> Scratch:
        folder = self._stack.enter_context(scratch_folder(self._store))
        return Scratch(self._store, folder, self._id_length, self.mirror.url.text)

    @property
    def uses_copy(self) -> bool:
        return bool(self.contents.packs)

    @property
    def uses_mirror(self) -> bool:
        return self.generation is not None

    def open(self, *, with_copy: bool) -> bool:
        """Says whether there is anything."""
        if self.mirror.path.exists() and not self.has_damaged_mirror:
            self._stack.enter_context(locks.using(self._store, self.mirror.key, Work()))
            self.generation = self.mirror.generation()
        if self.uses_mirror:
            write_alternates(self.scratch.folder, self.mirror.path / "objects")
        if with_copy:
            self.open_copy()
        return self.uses_mirror or self.uses_copy

    def open_copy(self) -> None:
        if self.copy.contents().packs:
            self.contents = self.copy.link_into(self.scratch.packs)

    def close(self) -> None:
        """`scratch` is empty after this."""
        self._stack.close()
        self.__dict__.pop("scratch", None)
        self.contents, self.generation = Contents(), None

    def be_the_one_to_keep(self, *, is_shallow: bool) -> None:
        """Of the jobs that miss at the same time, one is enough. Raises BusyError for the others."""
        lock = locks.lock_path(self._store, self.mirror.key, "shallow" if is_shallow else "full")
        self._stack.enter_context(locks.hold(self._store, lock, Work(), timeout=0))

    def likely_answer_bytes(self) -> int:
        return self.copy.size_of(self.contents.packs) or sum(self.mirror.pack_sizes().values())

    def note_failure(self, error: Exception) -> None:
        """So that later jobs don't ask twice as this one must."""
        if isinstance(error, GitError) and error.failure is Failure.DISK_FULL:
            return
        is_the_copys = bool(self.uses_copy and copy_damage(self.copy.path, quick=False))
        if self.uses_copy:
            self.copy.discard()  # which costs no more than one job's download
        if isinstance(error, GitError) and self.uses_mirror and not is_the_copys:
            with suppress(OSError):
                if damage := self._mirror_damage(error):
                    with self.mirror.editing() as record:
                        record["damage"] = damage

    def _mirror_damage(self, error: GitError) -> str:
        """An object may be missing through the server's fault, and a rebuild is a large download."""
        git = self.mirror.git
        try:
            git.run("rev-list", "--objects", "--all", "--quiet")  # which reads all but the files
            for unread in re.findall(r"unable to read ([0-9a-f]{40,64})", error.evidence):
                if "missing" not in git.run("cat-file", "--batch-check", stdin=unread.encode()):
                    return error.evidence
        except GitError as confirmed:
            return confirmed.evidence
        is_plain = error.failure is Failure.DAMAGE and re.search(
            "is corrupt|is empty|inflate", error.evidence
        )
        return error.evidence if is_plain else ""
