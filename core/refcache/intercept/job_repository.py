"""Shares a pack's index with the job's repository, so that the pack is indexed once and not twice.

Indexing is most of a clone's time. Git still checks that no object is missing.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from refcache.base.errors import GitError
from refcache.base.events import Work
from refcache.base.system.files import remove, unique_name
from refcache.git.machine import MachineConfig
from refcache.git.pack_index import with_index
from refcache.git.runner import Git
from refcache.intercept.packets import Peer

# With these, indexing does more than make the index, or objects belong elsewhere.
_SWITCHES = (".fsckobjects", ".promisor", "core.sharedrepository", ".partialclone", ".compatobjectformat")
_VARIABLES = ("GIT_OBJECT_DIRECTORY", "GIT_COMMON_DIR", "GIT_QUARANTINE_PATH")
_INDEXING_SECONDS, _INDEXING_RATE = 30, 100_000


def _git_at(git_dir: str) -> Git:
    return Git(Work()).at(Path(os.path.abspath(git_dir)) if git_dir else None).plain()


@cache
def read_machine(git_dir: str) -> MachineConfig:
    """The config of the job's git. A relay serves one fetch, so it reads this once."""
    return MachineConfig.parse(_git_at(git_dir).run("config", "--list", "-z"))


class JobRepository:
    def __init__(self, git_dir: str) -> None:
        self._git_dir, self._git = git_dir, _git_at(git_dir)
        self._packs = Path(git_dir, "objects/pack")
        if not self._packs.is_dir():  # a linked worktree's
            self._packs = Path(self._git.run("rev-parse", "--git-path", "objects/pack").removesuffix("\n"))
        self.objects = self._packs.parent.absolute()

    @classmethod
    def open(cls, git_dir: str) -> JobRepository | None:
        if git_dir and not any(name in os.environ for name in _VARIABLES):
            with suppress(OSError, GitError):
                return cls(git_dir)
        return None

    @contextmanager
    def temporary_folder(self) -> Iterator[Path]:
        # With this prefix, `git gc` removes the folder if a killed job leaves it behind.
        (folder := self.objects / f"tmp_objdir-refcache-{unique_name()}").mkdir()
        try:
            yield folder
        finally:
            with suppress(OSError):
                remove(folder)

    def deliver(self, pack: Path, wanted: str) -> bytes:
        """Put a pack into the repository with its index, as git's helper for dumb HTTP does.

        Returns a pack of just `wanted`, to send to git instead. On failure it returns no bytes.
        """
        placed: list[Path] = []
        try:
            machine = read_machine(self._git_dir)
            if any(machine.switch(key) for key, _ in machine.settings if key.endswith(_SWITCHES)):
                return b""
            for file in with_index(pack):
                if not (target := self._packs / file.name).exists():
                    self._place(file, target)
                    placed.append(target)
            # This also shows that git finds the objects there. An empty pack would stay in a clone for good.
            tiny_pack = self._git.run("pack-objects", "--quiet", "--stdout", stdin=f"{wanted}\n".encode())
        except (OSError, GitError):
            for target in reversed(placed):
                with suppress(OSError):
                    target.unlink()
            return b""
        return os.fsencode(tiny_pack)

    def _place(self, file: Path, target: Path) -> None:
        """The file is synced to the disk before any ref names its objects, as git would do it."""
        if file.is_relative_to(self.objects):
            with open(file, "rb") as written, suppress(PermissionError):  # not all disks have hard links
                os.fsync(written.fileno())
                return os.link(file, target)
        return _copy(file, target, sync=True)

    def wait_for_git(self, git: Peer, pack_bytes: int) -> None:
        """Wait until git has read the pack, which it shows by closing our pipe.

        The wait has a time limit, because a daemon that git started may keep the pipe open.
        """
        git.stops_listening(_INDEXING_SECONDS + pack_bytes / _INDEXING_RATE)

    def borrow_index(self, pack: Path, git: Peer) -> bool:
        """Wait for git to index the pack that it was sent, and copy that index beside ours."""
        theirs = self._packs / pack.with_suffix(".idx").name
        self.wait_for_git(git, pack.stat().st_size)
        if theirs.exists():
            _copy(theirs, pack.with_suffix(".idx"), sync=False)
        return pack.with_suffix(".idx").exists()

    def has_unpacked(self, object_id: str) -> bool:
        return (self.objects / object_id[:2] / object_id[2:]).exists()


def _copy(source: Path, target: Path, *, sync: bool) -> None:
    # With this prefix, `git gc` removes the file if a killed job leaves it behind.
    temporary = target.with_name(f"tmp_pack_{unique_name()}")
    try:
        with (
            open(source, "rb", buffering=0) as data,
            open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o444), "wb") as file,
        ):
            while chunk := data.read(1 << 18):
                file.write(chunk)
            file.flush()
            if sync:
                os.fsync(file.fileno())
        os.rename(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
