"""Removing folders outside the cache: first by rename, which can be undone, and then by deleting.

Both are done in a process with the rights of the folders' owner, and no link is followed on the way.
"""

from __future__ import annotations

import errno
import os
import stat
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from refcache.base.errors import CacheError
from refcache.base.events import Work
from refcache.base.system.files import unique_name
from refcache.base.system.tree_deletion import DOOMED_PREFIX, delete_trees
from refcache.base.system.users import JobUser

# O_PATH, since a user may be allowed to enter a folder but not to list it.
_PASS_THROUGH = getattr(os, "O_PATH", os.O_RDONLY) | os.O_DIRECTORY | os.O_NOFOLLOW
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EXDEV)
_TOP = Path("/")
_ERROR, _REMADE = "!", "remade"


class Rights(NamedTuple):
    """Whose rights a removal has. Root keeps its own only inside `within`, which `owner` must own."""

    owner: JobUser
    within: Path | None = None

    @property
    def actor(self) -> JobUser:
        ours = JobUser(os.geteuid(), os.getegid())
        return self.owner if ours.uid == 0 and not self.within else ours


def _open_below(top: int, steps: Sequence[str]) -> int:
    folder = os.dup(top)
    for step in steps:
        try:
            inner = os.open(step, _PASS_THROUGH, dir_fd=folder)
        finally:
            os.close(folder)
        folder = inner
    return folder


def _make_writable(name: str, folder: int) -> None:
    status = os.stat(name, dir_fd=folder, follow_symlinks=False)
    closed = stat.S_ISDIR(status.st_mode) and status.st_mode & stat.S_IRWXU != stat.S_IRWXU
    if closed and os.geteuid() != 0 and status.st_uid == os.geteuid():
        os.chmod(name, stat.S_IMODE(status.st_mode) | stat.S_IRWXU, dir_fd=folder)


def _is_anothers_sticky_folder(path: Path) -> bool:
    """Whether this is another user's folder with a mode such as 1777.

    We could move it but not empty it, so it is not moved to the bin.
    """
    try:
        status = path.lstat()
    except OSError:
        return False
    is_sticky_folder = stat.S_ISDIR(status.st_mode) and bool(status.st_mode & stat.S_ISVTX)
    return is_sticky_folder and os.geteuid() not in (0, status.st_uid)


class SetAside:
    def __init__(self, rights: Rights, keep: Collection[int] = ()) -> None:
        """`keep` has the descriptors of locks to hold until a step ends, even if we are killed."""
        self._rights, self._keep = rights, keep
        self._top = rights.within or _TOP
        self._descriptor = -1
        # Where each part was moved to. A part maps to itself if the disk was too full for a rename.
        self.moved: dict[Path, Path] = {}

    def _run(
        self, action: Callable[[], list[str]], work: Work | None = None, *, is_brief: bool = False
    ) -> list[str]:
        """Run the action in a process of its own.

        With `is_brief`, it runs in this process unless it needs another user's rights. A brief action must be
        safe to kill at any point.
        """
        root = os.open(_TOP, _PASS_THROUGH)
        try:
            self._descriptor = _open_below(root, self._top.parts[1:])
        finally:
            os.close(root)
        try:
            if self._rights.within and os.fstat(self._descriptor).st_uid != self._rights.owner.uid:
                raise CacheError(f"{self._top} does not belong to {self._rights.owner}.")
            if is_brief and self._rights.actor.uid == os.geteuid():
                return action()
            return self._rights.actor.run(action, work, keep=(self._descriptor, *self._keep))
        finally:
            os.close(self._descriptor)

    @contextmanager
    def _opened(self, folder: Path) -> Iterator[int]:
        descriptor = _open_below(self._descriptor, folder.relative_to(self._top).parts)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def _rename(self, source: Path, target: Path) -> None:
        with self._opened(source.parent) as old, self._opened(target.parent) as new:
            _make_writable(".", old)
            _make_writable(source.name, old)
            os.rename(source.name, target.name, src_dir_fd=old, dst_dir_fd=new)

    def _make(self, folder: Path, mode: int) -> None:
        with suppress(OSError), self._opened(folder.parent) as parent:
            os.mkdir(folder.name, mode, dir_fd=parent)
            made = os.open(folder.name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
            try:
                os.fchmod(made, mode)  # whatever the umask
            finally:
                os.close(made)

    def move(self, parts: Sequence[Path], bin: Path) -> None:
        """Rename all of `parts` into `bin`, in order, or none.

        This can't be cancelled, and it finishes even if we are killed.
        """
        names = [f"{DOOMED_PREFIX}{unique_name()}-{part.name[:50]}" for part in parts]

        def move_one(part: Path, name: str) -> str:
            for folder in (part.parent,) if _is_anothers_sticky_folder(part) else (bin, part.parent):
                try:
                    self._rename(part, target := folder / name)
                    return str(target)
                except OSError as error:
                    failure = error
            if failure.errno == errno.ENOENT:
                return ""
            return str(part) if failure.errno in _NO_ROOM else f"{_ERROR}{part}: {failure.strerror}"

        def move_all() -> list[str]:
            if bin != self._top:
                self._make(bin, 0o700)
            targets: list[str] = []
            for part, name in zip(parts, names):
                targets.append(move_one(part, name))
                if targets[-1].startswith(_ERROR):
                    break
            return targets

        targets = self._run(move_all, is_brief=len(parts) == 1)
        self.moved = {part: Path(target) for part, target in zip(parts, targets) if target.startswith("/")}
        if failed := [target for target in targets if target and not target.startswith("/")]:
            self.put_back()
            raise CacheError(f"Can't remove {failed[0].lstrip(_ERROR).rstrip('.')}.")

    def put_back(self, frame: Sequence[Path] = ()) -> bool:
        """Undo `move`, last part first, and return whether every part is back.

        This stops at a part that a job has created again, because an earlier part may be a marker for that
        part's old files. `frame` has the empty folders that an agent creates as a job starts, outermost
        first. Those don't count as created again.
        """

        def make_way(part: Path) -> bool:
            for folder in reversed([folder for folder in frame if folder.is_relative_to(part)]):
                with suppress(OSError), self._opened(folder.parent) as parent:
                    os.rmdir(folder.name, dir_fd=parent)
            return not os.path.lexists(part)

        def put_all_back() -> list[str]:
            for part, target in reversed(self.moved.items()):
                try:
                    if part != target and not make_way(part):
                        return [_REMADE]
                    self._rename(target, part)
                except OSError as error:
                    if error.errno in (errno.ENOTEMPTY, errno.EEXIST):
                        return [_REMADE]
                    return [f"{part} could not be put back from {target}: {error.strerror}."]
            return []

        if (problems := self._run(put_all_back)) not in ([], [_REMADE]):
            raise CacheError(problems[0])
        return not problems

    def delete(self, targets: Collection[Path], work: Work) -> list[str]:
        """Delete the targets, and return a message for each path that could not be deleted."""

        def delete_all() -> list[str]:
            problems: list[str] = []
            for target in targets:
                with suppress(FileNotFoundError), self._opened(target.parent) as parent:
                    problems += (
                        f"{target.parent}/{error.filename}: {error.strerror}"
                        for error in delete_trees(parent, [target.name])
                    )
            return problems

        return self._run(delete_all, work) if targets else []

    def set_times(self, times: Mapping[Path, tuple[int, int]]) -> None:
        """Give these folders their earlier times of access and change, in nanoseconds, where we may."""

        def set_all() -> list[str]:
            for folder, both in times.items():
                with suppress(OSError), self._opened(folder) as descriptor:
                    os.utime(".", ns=both, dir_fd=descriptor)
            return []

        self._run(set_all)

    def make(self, folders: Sequence[tuple[Path, int]]) -> None:
        """Create empty folders with these modes, if the disk has room."""

        def make_all() -> list[str]:
            for folder, mode in folders:
                self._make(folder, mode)
            return []

        self._run(make_all, is_brief=True)
