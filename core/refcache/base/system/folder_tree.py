"""The size of each folder in a tree, for browsing."""

from __future__ import annotations

import os
import time
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from refcache.base.events import Work
from refcache.base.old_python import SLOTS
from refcache.base.system.folder_reading import Scope, open_folder
from refcache.base.system.mounts import MountTable
from refcache.base.system.sizes import Walk

MOUNTED = "a mount, which is not entered"
DatedFile = tuple[str, int, float]  # a name, its bytes and its last change


@dataclass(eq=False, **SLOTS)
class Folder:
    """A folder in the tree. Its size and its count of files include its subfolders."""

    name: str
    location: str
    size_bytes: int
    files: int = 0
    folders: list[Folder] = field(default_factory=list, repr=False)
    problem: str | None = None  # why its content is not counted
    changed: float = 0  # the latest change of anything in it
    # Only the top folder has this list, which names the files by their paths.
    largest_files: list[DatedFile] = field(default_factory=list, repr=False)

    @property
    def path(self) -> Path:
        return Path(self.location)


def folder_tree(top: Path, work: Work, without: Collection[str] = (), *, levels: int = 0) -> Folder:
    """Measure `top`, except for the folders in `without`.

    With `levels`, deeper folders are counted but not listed.
    """
    deepest = len(top.parts) - 1 + levels if levels else 0
    scope = Scope(
        {*MountTable.ours().by_point, *without}, each_folder=True, now=time.time() + 3600, deepest=deepest
    )
    walk = Walk([top], work, scope, parallel=True)
    if not top.is_dir():
        return Folder(top.name, str(top), walk.size_bytes, changed=walk.changed)
    found = {
        path: Folder(os.path.basename(path) or path, path, size, files, changed=changed)
        for path, (size, files, changed) in walk.rows.items()
    }
    mounts = ((path, MOUNTED) for path in walk.not_entered if path not in without)
    for path, problem in (*mounts, *walk.problems):
        if not deepest or path.count("/") <= deepest:
            found.setdefault(path, Folder(os.path.basename(path), path, 0)).problem = problem
    for path in sorted(found.keys() - {str(top)}, key=len, reverse=True):
        folder, parent = found[path], found[os.path.dirname(path)]
        parent.folders.append(folder)
        parent.size_bytes += folder.size_bytes
        parent.files += folder.files
        parent.changed = max(parent.changed, folder.changed)
    whole = found.get(str(top)) or Folder(top.name, str(top), walk.size_bytes)
    for blocks, path in walk.largest:
        with suppress(OSError):
            whole.largest_files.append((path, blocks * 512, os.lstat(path).st_mtime))
    return whole


def files_in(folder: Folder) -> list[DatedFile]:
    """The files in a folder. A walk doesn't keep these, to save memory."""
    if folder.problem:
        return []
    found = []
    with suppress(OSError):
        descriptor = open_folder(folder.location)
        try:
            for item in os.scandir(descriptor):
                with suppress(OSError):
                    if not item.is_dir(follow_symlinks=False):
                        status = item.stat(follow_symlinks=False)
                        found.append((item.name, status.st_blocks * 512, status.st_mtime))
        finally:
            os.close(descriptor)
    return found
