"""A tree's size folder by folder, to explore."""

from __future__ import annotations

import os
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from refcache.base.events import Work
from refcache.base.old_python import SLOTS
from refcache.base.system.folder_reading import Scope, open_folder
from refcache.base.system.mounts import MountTable
from refcache.base.system.walk import Walk

MOUNTED = "a mount, which is not entered"


@dataclass(eq=False, **SLOTS)
class Folder:
    """Its size and its count of files include those of its folders."""

    name: str
    location: str
    size_bytes: int
    files: int = 0
    folders: list[Folder] = field(default_factory=list, repr=False)
    problem: str | None = None  # why its content is not counted

    @property
    def path(self) -> Path:
        return Path(self.location)


def folder_tree(top: Path, work: Work, without: Collection[str] = ()) -> Folder:
    """`without` has folders to leave out."""
    scope = Scope({*MountTable.ours().by_point, *without}, each_folder=True)
    walk = Walk([top], work, scope, parallel=True)
    found = {
        path: Folder(os.path.basename(path) or path, path, blocks * 512, files)
        for path, blocks, files in walk.rows
    }
    for path, size in walk.linked_by_folder.items():
        found[path].size_bytes += size
    mounts = ((path, MOUNTED) for path in walk.not_entered if path not in without)
    for path, problem in (*mounts, *walk.problems):
        found.setdefault(path, Folder(os.path.basename(path), path, 0)).problem = problem
    for path in sorted(found.keys() - {str(top)}, key=len, reverse=True):
        folder, parent = found[path], found[os.path.dirname(path)]
        parent.folders.append(folder)
        parent.size_bytes += folder.size_bytes
        parent.files += folder.files
    return found.get(str(top)) or Folder(top.name, str(top), walk.size_bytes)


def files_in(folder: Folder) -> list[tuple[str, int]]:
    """The name and size of all in a folder that is not one itself. A walk keeps none, to stay small."""
    found = []
    with suppress(OSError):
        descriptor = open_folder(folder.location)
        try:
            for item in () if folder.problem else os.scandir(descriptor):
                with suppress(OSError):
                    if not item.is_dir(follow_symlinks=False):
                        found.append((item.name, item.stat(follow_symlinks=False).st_blocks * 512))
        finally:
            os.close(descriptor)
    return found
