"""Showing an item, or the rest of a disk, folder by folder. This module removes nothing."""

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
    if isinstance(subject, Disk):
        return folder_tree(top_of(subject, host), host.work, folders_of_items(report, host))
    if not subject.path:
        raise InputError(f"{subject.name} has no folder to explore.")
    is_an_item = subject.kind in report.kinds
    return folder_tree(subject.path, host.work, () if is_an_item else folders_of_items(report, host))


def top_of(disk: Disk, host: LocalHost) -> Path:
    """Return the folder where a walk of the whole disk starts. The setting `only-under` may limit it."""
    if host.may_look_at(disk.path):
        return Path(disk.path)
    for allowed in host.settings.only_under:
        if host.disk_of(top := os.path.realpath(os.path.expanduser(allowed))) == disk.path:
            return Path(top)
    raise InputError(f"{disk.path} is outside the folders of the setting only-under.")


def folders_of_items(report: DiskReport, host: LocalHost) -> set[str]:
    return {str(path) for item in report.items for path in handler_of(item).folders(item, host)}
