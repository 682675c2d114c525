"""Which view of the file system this process has. Containers may share a host name and every path."""

from __future__ import annotations

import os
from functools import cache

# The kernel's first mount namespace has one of these numbers, and keeps it for as long as Linux runs.
_FIRST_NAMESPACES = ("mnt:[4026531832]", "mnt:[4026531840]", "mnt:[4026531841]")


@cache
def namespace() -> str:
    """Linux gives this number to the next container as soon as ours has ended."""
    try:
        return os.readlink("/proc/self/ns/mnt")
    except OSError:
        return ""


def on_host() -> bool:
    return namespace() in ("", *_FIRST_NAMESPACES)


@cache
def view() -> str:
    """Equal for two processes of one host name only if a path means the same to both.

    A namespace's number stays taken while any process lives in it, so the number and its eldest process
    name it for good. If that process ends early, a view merely fails to be recognised.
    """
    if on_host():
        return namespace()
    lineage = [os.readlink("/proc/self")]
    while (parent := _status(lineage[-1])[1:2]) not in ([], ["0"]):
        lineage += parent
    # A mount's number is unique among those that exist, and unlike `ns/mnt` anyone may read it.
    ours = _first_line("/proc/self/mountinfo").split()[:1]
    inside = (
        pid for pid in ("1", *lineage[::-1]) if _first_line(f"/proc/{pid}/mountinfo").split()[:1] == ours
    )
    eldest = next(inside, lineage[0])
    started = "".join(_status(eldest)[19:20]) or os.urandom(8).hex()
    return f"{namespace()} {_first_line('/proc/sys/kernel/random/boot_id')} {eldest} {started}"


def _status(pid: str) -> list[str]:
    """The fields of `stat` that follow the program's name."""
    return _first_line(f"/proc/{pid}/stat").rpartition(")")[2].split()


def _first_line(path: str) -> str:
    try:
        with open(path, errors="replace") as file:
            return file.readline().strip()
    except OSError:
        return ""
