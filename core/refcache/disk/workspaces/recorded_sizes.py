"""The sizes of workspaces, kept from one walk to the next."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from refcache.disk.workspaces.guards import undeletable_folder
from refcache.disk.workspaces.workspace import Workspace
from refcache.store.directory import Store
from refcache.store.workspace_leases import place_tag
from refcache.system.files import Record, read_record, whole_number
from refcache.system.sizes import SharedFile
from refcache.system.walk import Walk

SIZE = ".size"
# Packs and LFS objects are what matters. Smaller hard-linked files count as never freed.
_MOST_SHARED_FILES = 500


class RecordedSizes:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._unsaved: dict[Path, Record] = {}  # a full or read-only disk must not make us walk again

    def file_of(self, workspace: Workspace) -> Path:
        return self._store.workspaces / f"{place_tag(workspace.path)}{SIZE}"

    def save(self, workspace: Workspace, walk: Walk) -> None:
        largest = sorted(walk.shared, key=lambda file: -file.size)[:_MOST_SHARED_FILES]
        record = self._unsaved[workspace.path] = {
            "identity": workspace.identity,
            "as_of": workspace.last_accessed,
            "size_bytes": walk.top.size_bytes,
            "freeable_bytes": walk.freeable_bytes,
            "shared": {file.path: file.names_here for file in largest},
            "obstacle": workspace.user and undeletable_folder(walk, workspace.user),
        }
        # Whoever can't read it all would record too small a size for those who can.
        whole = not walk.problems or (workspace.user and workspace.user.uid == os.geteuid())
        with suppress(OSError):
            if self._store.keeps_records and whole:
                self._store.make_dir(self._store.workspaces)
                self._store.write_record(self.file_of(workspace), record)
                del self._unsaved[workspace.path]

    def add_to(self, workspace: Workspace) -> Workspace:
        record = self._unsaved.get(workspace.path) or read_record(self.file_of(workspace))
        size, freeable = whole_number(record.get("size_bytes")), whole_number(record.get("freeable_bytes"))
        if size is None or freeable is None or record.get("identity") != workspace.identity:
            return workspace
        current = record.get("as_of") == workspace.last_accessed
        # Their other names may have gone since.
        files = _shared_files(workspace.path, record.get("shared"))
        foreseen = record.get("obstacle") if current else None
        return replace(
            workspace,
            size_bytes=size,
            freeable_bytes=freeable + sum(file.size for file in files if file.names_here >= file.names),
            measured=current,
            shared_files=tuple(file for file in files if file.names_here < file.names),
            obstacle=workspace.obstacle or (str(foreseen) if foreseen else None),
        )


def _shared_files(root: Path, recorded: object) -> list[SharedFile]:
    files = []
    for path, names in recorded.items() if isinstance(recorded, dict) else ():
        with suppress(OSError, ValueError):
            if path.startswith(f"{root}/") and whole_number(names):
                status = os.lstat(path)
                inode = (status.st_dev, status.st_ino)
                files.append(SharedFile(inode, names, status.st_nlink, status.st_blocks * 512))
    return files
