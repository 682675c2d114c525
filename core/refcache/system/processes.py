"""Signs that something which took no lease is working in a directory."""

from __future__ import annotations

import os
import stat
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from refcache.base.events import Work
from refcache.base.text import printable
from refcache.system.child_process import run_process
from refcache.system.files import read_small, scan

# Whatever git does to a checkout, it writes one of these or a lock file beside them.
_GIT_FILES = ("", "/HEAD", "/index", "/FETCH_HEAD", "/config", "/logs/HEAD")


def checkouts_in(root: Path, known: Iterable[Path] = ()) -> list[Path]:
    """Those of `root`, its folders and `known` that have a git directory."""
    folders = {str(root), *map(str, known)}
    with suppress(OSError):
        folders.update(item.path for item in scan(root) if item.is_dir(follow_symlinks=False))
    return [Path(folder) for folder in sorted(folders) if os.path.lexists(f"{folder}/.git")]


def last_git_activity(checkouts: Iterable[Path]) -> float:
    latest = 0.0
    for checkout in checkouts:
        for name in _GIT_FILES:
            with suppress(OSError):
                latest = max(latest, os.lstat(f"{checkout}/.git{name}").st_mtime)
    return latest


class _Use(NamedTuple):
    pid: str
    path: str
    inode: tuple[int, int] | None  # a container has another path for the same folder


class Processes:
    """Where this machine's processes work. A plain user sees only their own."""

    def __init__(self, *, with_open_files: bool = False) -> None:
        self._with_open_files = with_open_files

    def working_in(self, root: Path, inodes: Collection[tuple[int, int]]) -> str | None:
        """Names a process that works under `root`, or in one of the folders `inodes`."""
        if self._uses is None:
            return "perhaps a process, which only /proc or lsof could tell"
        for use in self._uses:
            # The same path in a container may be another folder.
            if use.inode in inodes or (f"{use.path}/".startswith(f"{root}/") and _is_at(use)):
                program = os.fsdecode(read_small(f"/proc/{use.pid}/comm")).strip()
                return printable(f"process {use.pid}" + (f" ({program})" if program else ""))
        return None

    @cached_property
    def _uses(self) -> list[_Use] | None:
        if not os.path.isdir("/proc/self"):
            return uses_by_lsof()
        us = os.readlink("/proc/self")
        return [use for pid in os.listdir("/proc") if pid.isdigit() for use in self._of(pid, ours=pid == us)]

    def _of(self, pid: str, *, ours: bool) -> Iterator[_Use]:
        links = ["cwd", "exe"]
        if self._with_open_files:
            with suppress(OSError):
                links += (f"fd/{number}" for number in os.listdir(f"/proc/{pid}/fd"))
        for link in links:
            with suppress(OSError):
                if (path := os.readlink(f"/proc/{pid}/{link}")).startswith("/"):
                    status = os.stat(f"/proc/{pid}/{link}")
                    # Another thread of ours may be reading what the checkout borrows.
                    looking = ours and link != "exe" and "/.git/" in f"{path}/"
                    # An open folder is a lock, or someone measuring.
                    if link == "cwd" or (stat.S_ISREG(status.st_mode) and not looking):
                        yield _Use(pid, path, (status.st_dev, status.st_ino))


def _is_at(use: _Use) -> bool:
    try:
        status = os.stat(use.path)
    except OSError as error:
        return isinstance(error, PermissionError)
    return use.inode in (None, (status.st_dev, status.st_ino))


def uses_by_lsof() -> list[_Use] | None:
    """For systems without /proc. None if it can't be asked."""
    output = bytearray()
    try:
        run_process(
            ["lsof", "-nP", "-w", "-d", "cwd", "-Fpn"],
            Work(),
            env={"PATH": f"{os.defpath}:/usr/sbin:/usr/local/sbin", "LC_ALL": "en_US.UTF-8"},
            cwd=None,
            stdin=b"",
            on_line=lambda _: None,
            on_output=output.extend,
            on_alive=lambda: None,
            stall_timeout=None,
            locks=(),
            umask=-1,
        )
    except OSError:
        return None
    uses, pid = [], ""
    for line in os.fsdecode(bytes(output)).splitlines():
        if line.startswith("p"):
            pid = line[1:]
        elif line.startswith("n"):
            uses.append(_Use(pid, line[1:], None))
    return uses or None
