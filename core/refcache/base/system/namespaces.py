"""Which view of the file system this process has. Containers may share a host name and every path."""

from __future__ import annotations

import os
from functools import cache

# The kernel's first mount namespace has one of these numbers, and keeps it for as long as Linux runs.
_FIRST_NAMESPACES = ("mnt:[4026531832]", "mnt:[4026531840]", "mnt:[4026531841]")


@cache
def namespace() -> str:
    """Our mount namespace. Linux gives the same number to the next container as soon as ours has ended."""
    try:
        return os.readlink("/proc/self/ns/mnt")
    except OSError:
        return ""


def on_host() -> bool:
    return namespace() in ("", *_FIRST_NAMESPACES)


@cache
def view() -> str:
    """An id of our view of the file system.

    If two processes on a host have the same id, a path means the same to both.

    In a container, the id is the mount namespace's number together with the oldest process in it. Linux
    doesn't reuse the number while that process lives. If it ends early, the id changes, and we merely fail to
    recognise our own container.
    """
    if on_host():
        return namespace()
    from refcache.base.system.processes import read_status

    lineage = [os.readlink("/proc/self")]
    while (status := read_status(lineage[-1])) and status.parent != "0":
        lineage.append(status.parent)
    # Find the oldest ancestor that has our mounts. Compare the id of the first mount, which is unique. Unlike
    # `ns/mnt`, anyone may read it.
    ours = _first_line("/proc/self/mountinfo").split()[:1]
    inside = (
        pid for pid in ("1", *lineage[::-1]) if _first_line(f"/proc/{pid}/mountinfo").split()[:1] == ours
    )
    eldest = next(inside, lineage[0])
    started = status.start_tick if (status := read_status(eldest)) else os.urandom(8).hex()
    return f"{namespace()} {_first_line('/proc/sys/kernel/random/boot_id')} {eldest} {started}"


def _first_line(path: str) -> str:
    try:
        with open(path, errors="replace") as file:
            return file.readline().strip()
    except OSError:
        return ""
