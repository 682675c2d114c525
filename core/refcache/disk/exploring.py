"""An item, or the rest of a disk, folder by folder. Nothing is removed from here."""

from __future__ import annotations

import os
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.system.folder_tree import Folder, folder_tree
from refcache.disk.disks import Disk
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem
from refcache.disk.kinds import handler_of
from refcache.disk.report import DiskReport


def explore(subject: DiskItem | Disk, report: DiskReport, host: LocalHost) -> Folder:
    if isinstance(subject, DiskItem):
        if not subject.path:
            raise InputError(f"{subject.name} has no folder to explore.")
        return folder_tree(subject.path, host.work)
    allowed = (os.path.realpath(os.path.expanduser(top)) for top in host.settings.only_under)
    tops = (
        [subject.path]
        if host.may_look_at(subject.path)
        else [top for top in allowed if host.disk_of(top) == subject.path]
    )
    if not tops:
        raise InputError(f"{subject.path} is outside the folders of the setting only-under.")
    counted = {str(path) for item in report.items for path in handler_of(item).folders(item, host)}
    return folder_tree(Path(tops[0]), host.work, counted)
