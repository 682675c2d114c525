"""The named pipes for each fetch. The host makes them ahead, and a container claims a set by making a file.

Root in the container can replace anything here. So the host holds the folder open, and trusts no path.
"""

from __future__ import annotations

import fcntl
import os
import stat
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

from refcache.base.lean_typing import NamedTuple
from refcache.base.text import printable

PIPES, CLAIMS = "pipes", "claims"
_NAMES = ("from-git", "to-git", "from-helper", "to-helper", "news")  # a container looks for the last
_COVERS_OUTAGES = "covers-outages"
_F_SETPIPE_SZ = 1031
_PACK_PIPE_BYTES = 1 << 20


class Slot(NamedTuple):
    """The host's ends of one fetch's pipes."""

    number: int
    from_git: int
    to_git: int
    from_helper: int
    to_helper: int
    news: int

    def widen(self) -> None:
        for descriptor in (self.to_git, self.from_helper):
            with suppress(OSError):  # Linux limits the total size of one user's pipes.
                fcntl.fcntl(descriptor, _F_SETPIPE_SZ, _PACK_PIPE_BYTES)

    def close(self) -> None:
        for descriptor in self[1:]:
            os.close(descriptor)


class Slots:
    def __init__(self, folder: Path) -> None:
        for name, mode in ((PIPES, 0o755), (CLAIMS, 0o777)):
            (folder / name).mkdir()
            (folder / name).chmod(mode)
        self._folder = os.open(folder / PIPES, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        self._numbers = count()
        self.free: dict[int, Slot] = {}  # by `from_git`

    @property
    def is_deleted(self) -> bool:
        return os.fstat(self._folder).st_nlink == 0

    def add(self) -> None:
        number, ends = next(self._numbers), []
        with ExitStack() as undo:
            undo.callback(self._unlink_pipes, number)
            for name in _NAMES:
                ends.append(self.make_pipe(f"{number}.{name}", reads=name.startswith("from")))
                undo.callback(os.close, ends[-1])
            undo.pop_all()
        self.free[ends[0]] = Slot(number, *ends)

    def make_pipe(self, name: str, *, reads: bool) -> int:
        # The pipe has a temporary name until it is ready, so that no container opens it too early.
        os.mkfifo(f"{name}.new", 0o600, dir_fd=self._folder)
        with ExitStack() as stack:
            # O_PATH opens nothing, so a link or a device in its place does no harm.
            place = os.open(f"{name}.new", os.O_PATH | os.O_NOFOLLOW, dir_fd=self._folder)
            stack.callback(os.close, place)
            status, again = os.fstat(place), f"/proc/self/fd/{place}"
            if not stat.S_ISFIFO(status.st_mode) or status.st_nlink != 1:
                raise FileExistsError(name)
            os.chmod(again, 0o666)
            if not reads:  # a pipe opens for writing only while it has a reader
                stack.callback(os.close, os.open(again, os.O_RDONLY | os.O_NONBLOCK))
            end = os.open(again, (os.O_RDONLY if reads else os.O_WRONLY) | os.O_NONBLOCK)
        try:
            os.rename(f"{name}.new", name, src_dir_fd=self._folder, dst_dir_fd=self._folder)
        except OSError:
            os.close(end)
            raise
        return end

    def take(self, from_git: int) -> Slot:
        slot = self.free.pop(from_git)
        self._unlink_pipes(slot.number)
        return slot

    def job_that_claimed(self, slot: Slot) -> str:
        """The name of the job that claimed the slot. The container wrote it, so use it only for display."""
        with suppress(OSError):
            flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
            with open(os.open(f"../{CLAIMS}/{slot.number}.news", flags, dir_fd=self._folder), "rb") as claim:
                return printable((claim.read(200) or b"").decode(errors="replace"))
        return ""

    def withdraw(self) -> None:
        """Remove the free slots, so that git in the container runs without the cache."""
        for descriptor in list(self.free):
            self.take(descriptor).close()

    def show_whether_outages_are_covered(self, is_on: bool) -> None:
        """A container can't read the setting `stale-if-error`, so git.sh looks for this file."""
        if not is_on:
            self.unlink(_COVERS_OUTAGES)
            return
        with suppress(OSError):
            os.close(self.make_file(_COVERS_OUTAGES))

    def make_file(self, name: str) -> int:
        descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, dir_fd=self._folder)
        os.fchmod(descriptor, 0o444)
        return descriptor

    def free_bytes(self) -> int:
        disk = os.fstatvfs(self._folder)
        return disk.f_bavail * disk.f_frsize

    def unlink(self, name: str) -> None:
        with suppress(OSError):
            os.unlink(name, dir_fd=self._folder)

    def _unlink_pipes(self, number: int) -> None:
        for name in reversed(_NAMES):
            self.unlink(f"{number}.{name}")
