"""The largest files and folders that belong to no item, with names for well-known ones.

We never delete them.
"""

from __future__ import annotations

import glob
import os
import stat
import time
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from refcache.base.errors import InputError
from refcache.base.reasons import Reason
from refcache.base.system.files import read_record, read_small, scan, whole_number
from refcache.base.system.folder_tree import Folder, folder_tree
from refcache.base.text import printable
from refcache.disk.disks import Disk
from refcache.disk.exploring import folders_of_items, top_of
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem
from refcache.disk.kinds import handler_of
from refcache.disk.kinds.docker_kind import DockerKind, found_in
from refcache.disk.report import DiskReport
from refcache.store.directory import Store
from refcache.store.watchers import file_for_this_machine

OTHER = "other"
_NOT_OURS = Reason.kept("refcache never deletes these")
_SMALLEST = 1_000_000
_MOST_FOLDERS, _LEVELS = 10, 5
# These folders hold unrelated things, as homes do.
_MIXED_FOLDERS = ("/var", "/var/lib", "/var/cache", "/home", "/opt", "/srv", "/mnt", "/usr/local")


class WellKnown(NamedTuple):
    name: str
    advice: str  # how an admin frees it


_CONTAINER_LOGS = WellKnown(
    "container logs", "Set log-opts max-size in Docker's daemon.json, and recreate them."
)
_SWAP = WellKnown("swap file", "To shrink it: swapoff, make a smaller one, and swapon.")
_TEMPORARY = "Delete what is old, or give systemd-tmpfiles a shorter age for it."
WELL_KNOWN = {
    "/var/log/journal": WellKnown("system journal", "journalctl --vacuum-size=500M frees it."),
    "/var/log": WellKnown("system logs", "Have logrotate keep fewer, or delete the rotated ones."),
    "/var/cache/apt": WellKnown("apt's cache", "apt-get clean frees it."),
    "/var/cache/dnf": WellKnown("dnf's cache", "dnf clean all frees it."),
    "/var/lib/snapd": WellKnown("snaps", "snap list --all shows old revisions, for snap remove --revision."),
    "/var/crash": WellKnown("crash reports", "Delete those that nobody will examine."),
    "/var/lib/systemd/coredump": WellKnown("core dumps", "Delete them, or set MaxUse in coredump.conf."),
    "/var/lib/docker/containers": _CONTAINER_LOGS,
    "/tmp": WellKnown("temporary files in /tmp", _TEMPORARY),
    "/var/tmp": WellKnown("temporary files in /var/tmp", _TEMPORARY),
}


class _Row(NamedTuple):
    name: str
    path: str  # empty for files that have been deleted
    size_bytes: int
    changed: int
    advice: str


def recorded_other_files(store: Store, report: DiskReport) -> tuple[DiskItem, ...]:
    """Return the other files as they were last measured.

    Jobs can write the record, so each row is validated.
    """
    record, items = read_record(_record_file(store)), []
    for disk in report.disks:
        with suppress(KeyError, TypeError):
            measured_at, rows = record[disk.path]["time"], map(_Row._make, record[disk.path]["rows"][:50])
            items += [_item(row, disk, measured_at) for row in rows if _is_sound(row, measured_at)]
    return tuple(items)


def with_other_files(
    report: DiskReport, host: LocalHost, max_age: float, *, only_known: bool = False
) -> DiskReport:
    """Return the report with its other files, walking each disk whose record is older than `max_age`.

    With `only_known`, a disk that has no record is not walked.
    """
    record, items = read_record(_record_file(host.store)), list(recorded_other_files(host.store, report))
    earlier = dict(record)
    for disk in report.disks:
        known = record.get(disk.path)
        measured_at = whole_number(known.get("time")) if isinstance(known, dict) else None
        if measured_at is None and only_known:
            continue
        if measured_at is None or not 0 <= time.time() - measured_at < max_age:
            rows, now = _measure(disk, report, host), int(time.time())
            record[disk.path] = {"time": now, "rows": rows}
            items = [item for item in items if item.disk != disk.path] + [
                _item(row, disk, now) for row in rows
            ]
    if record != earlier and host.store.keeps_records:
        with suppress(OSError):
            host.store.write_record(_record_file(host.store), record)
    return replace(report, others=tuple(items))


def _record_file(store: Store) -> Path:
    return file_for_this_machine(store.home, "other-files-{machine}.json")


def _is_sound(row: _Row, measured_at: object) -> bool:
    has_texts = all(isinstance(text, str) and "\0" not in text for text in (row.name, row.path, row.advice))
    moments = [whole_number(moment) for moment in (row.changed, measured_at)]
    has_times = all(moment is not None and moment < 2**34 for moment in moments)
    return has_texts and has_times and whole_number(row.size_bytes) is not None


def _item(row: _Row, disk: Disk, measured_at: float) -> DiskItem:
    return DiskItem(
        kind=OTHER,
        key=f"{OTHER}:{disk.path}:{row.path}",
        name=printable(row.name),
        disk=disk.path,
        path=Path(row.path) if row.path else None,
        size_bytes=row.size_bytes,
        last_accessed=row.changed,
        reason=_NOT_OURS,
        cost=printable(row.advice),
        measured_at=measured_at,
    )


def _measure(disk: Disk, report: DiskReport, host: LocalHost) -> list[_Row]:
    try:
        top = top_of(disk, host)
    except InputError:
        return []
    places = {path: known for path, known in _well_known(report).items() if _is_on(disk, path, host)}
    counted = folders_of_items(report, host) | places.keys()
    named = list(_deleted_but_open(disk, host))
    for path, known in places.items():
        folder = folder_tree(Path(path), host.work, counted - {path}, levels=1)
        named.append(_Row(known.name, path, folder.size_bytes, int(folder.changed), known.advice))
    tree = folder_tree(top, host.work, counted, levels=_LEVELS)
    total = tree.size_bytes + sum(row.size_bytes for row in named)
    swap = [row for row in named if places.get(row.path) is _SWAP]
    mixed = {*_MIXED_FOLDERS, *glob.glob("/home/*"), *map(str, host.users.values())}
    folders = []
    for folder in _large_folders(tree, max(total // 50, _SMALLEST), mixed, is_top=True):
        size = folder.size_bytes - sum(
            row.size_bytes for row in swap if Path(row.path).is_relative_to(folder.path)
        )
        folders.append(_Row(folder.location, folder.location, max(size, 0), int(folder.changed), ""))
    folders.sort(key=lambda row: -row.size_bytes)
    rows = [*named, *folders[:_MOST_FOLDERS]]
    return [row for row in rows if row.size_bytes >= max(total // 500, _SMALLEST)]


def _well_known(report: DiskReport) -> dict[str, WellKnown]:
    """Return the well-known places by their real paths."""
    places = dict(WELL_KNOWN)
    for item in report.items:
        if isinstance(handler_of(item), DockerKind):
            places[f"{found_in(item).local.info.root}/containers"] = _CONTAINER_LOGS
    for line in os.fsdecode(read_small("/proc/swaps")).splitlines():
        if line.split()[1:2] == ["file"]:
            places[line.split()[0].replace("\\040", " ")] = _SWAP
    return {os.path.realpath(path): known for path, known in places.items()}


def _is_on(disk: Disk, path: str, host: LocalHost) -> bool:
    is_below_the_top = path != disk.path and host.disk_of(path) == disk.path
    return is_below_the_top and host.may_look_at(path) and os.path.exists(path)


def _large_folders(
    folder: Folder, least: int, mixed: Collection[str], *, is_top: bool = False
) -> Iterator[Folder]:
    """Yield the large folders, going deep enough to say what each is: /opt/android-sdk rather than /opt.

    The folders in `mixed` hold unrelated things, so we list their subfolders instead.
    """
    large = [inner for inner in folder.folders if inner.size_bytes >= least]
    has_one_cause = any(inner.size_bytes >= folder.size_bytes * 0.9 for inner in large)
    if is_top or has_one_cause or (large and folder.location in mixed):
        for inner in large:
            yield from _large_folders(inner, least, mixed)
    else:
        yield folder


def _deleted_but_open(disk: Disk, host: LocalHost) -> Iterator[_Row]:
    """Yield one row for the files that are deleted but still open.

    `df` counts these files, and `du` can't find them. Only root can see those of every user.
    """
    device, seen, by_process = os.stat(disk.path).st_dev, set(), Counter[str]()

    def is_ours(path: str) -> bool:
        return host.disk_of(path) == disk.path and host.may_look_at(path)

    for pid in host.processes:
        with suppress(OSError):
            for link in scan(f"/proc/{pid}/fd"):
                with suppress(OSError):
                    target = os.readlink(link.path)
                    # Check the path before calling stat, which would hang on a dead network disk.
                    if not target.endswith(" (deleted)") or not is_ours(target):
                        continue
                    status = os.stat(link.path)
                    is_gone = stat.S_ISREG(status.st_mode) and not status.st_nlink
                    if is_gone and status.st_dev == device and status.st_ino not in seen:
                        seen.add(status.st_ino)
                        by_process[pid] += status.st_blocks * 512
    for pid, _ in by_process.most_common(1):
        advice = f"Restart {host.processes[pid]}, which holds most of them. lsof +L1 lists all."
        yield _Row("files deleted but still open", "", sum(by_process.values()), 0, advice)
