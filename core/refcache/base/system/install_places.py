"""The folders that an admin may have unpacked a program into, whatever they are called."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

from refcache.base.system.mounts import MountTable

_USUAL_TOPS = ("/opt", "/srv", "/var/lib", "/root")
# Top-level folders to skip: nobody unpacks a program there, or they are searched anyway.
_SYSTEM_FOLDERS = {
    *("/bin", "/boot", "/dev", "/etc", "/home", "/lib", "/lib64", "/opt", "/proc"),
    *("/root", "/run", "/sbin", "/snap", "/srv", "/sys", "/tmp", "/usr", "/var"),
}
# A folder with more entries than this holds data. Only this many of its entries are looked at.
_MOST_ENTRIES = 200


def install_places(mounts: MountTable, may_look_at: Callable[[str], bool]) -> Iterator[str]:
    """Each home, usual place and top of a local disk, with the two levels of folders below it.

    Network disks are left out, since one that is down would make every look hang.
    """

    def is_local(folder: str) -> bool:
        mount = mounts.holding(folder)
        return not (mount and (mount.is_on_the_network or mount.type == "autofs"))

    def folders_in(parent: str) -> list[str]:
        with suppress(OSError), os.scandir(parent) as entries:
            named = (entry for entry in islice(entries, _MOST_ENTRIES) if not entry.name.startswith("."))
            folders = (entry.path for entry in named if entry.is_dir(follow_symlinks=False))
            return [path for path in folders if path not in mounts.by_point or is_local(path)]
        return []

    home = os.path.realpath(os.path.expanduser("~"))
    homes = folders_in(os.path.realpath("/home")) if is_local("/home") else []
    others = filter(is_local, {*homes, *_USUAL_TOPS, "/", *mounts.local_disks()})
    for top in filter(may_look_at, {home, *others}):
        yield top
        for folder in set(folders_in(top)) - _SYSTEM_FOLDERS:
            yield folder
            yield from folders_in(folder)
