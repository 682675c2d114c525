"""What a GitHub runner leaves behind: its earlier versions, an update, logs, and a job's temporary files.

The listener updates itself in this order. It unpacks the new version in `_work/_update`, copies that to
`bin.VERSION` and `externals.VERSION`, waits for its job to end, starts `_work/_update.sh`, and exits. That
script then points the links `bin` and `externals` at the new folders.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import cast

from refcache.agents.github.runner import Runner
from refcache.base.errors import explain
from refcache.base.reasons import Reason
from refcache.base.system.files import is_real_dir, scan
from refcache.base.system.pointer_search import Area, Pointer
from refcache.base.system.users import JobUser
from refcache.disk.folder_kind import FolderKind, Place, path_of, place_of
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem, Expense

_LINKS = ("bin", "externals")
_VERSIONED = re.compile(r"(?:bin|externals)\.([0-9]+(?:\.[0-9]+)+)")
_LOG = re.compile(r".+\.log(\.succeed|\.failed)?")
_LOGS, _DOWNLOAD = "_diag", "_update"
# The worker empties both of these as a job starts. If it dies of a full disk, it never gets that far.
_JOB_FOLDERS = ("_temp", "_actions")
# A step's output waits in `pages` and `blocks`, closed, until the runner has uploaded it.
_UPLOADS = ("pages", "blocks")
_RECENT_SECONDS = 3600
_CLOCK_TICKS = 0.05  # seconds by which the start of a process may be off


class RunnerFiles(FolderKind):
    name = "runner"
    title = "Runner"
    plural = "Runner files"
    group = "Runner"
    cost = "No job needs it."
    may_be_pointed_into = True

    def locate(self, host: LocalHost) -> Iterator[DiskItem]:
        for runner in host.runners:
            try:
                yield from self._items_of(runner, host)
            except OSError as error:
                host.note(f"Can't read the folder of {runner.name}. {explain(error)}")

    def _items_of(self, runner: Runner, host: LocalHost) -> Iterator[DiskItem]:
        for folder in _update_folders(runner):
            place = Place(owner=runner.user, bin=folder.parent, stamp=str(_changed(folder)), data=runner)
            yield self.item(host, folder, f"{folder.name}, {runner.name}", place, expense=Expense.NOTHING)
        for folder in _job_folders(runner):
            stamp = host.job_stamp(runner.user.uid)
            place = Place(owner=runner.user, bin=folder.parent, stamp=stamp, data=runner)
            item = self.item(host, folder, f"{folder.name}, {runner.name}", place, expense=Expense.NOTHING)
            yield replace(item, min_idle_applies=not host.activity.can_see(runner))
        if is_real_dir(logs := runner.directory / _LOGS) and any(_finished_logs(runner, host)):
            # Time alone makes more logs old enough.
            stamp = f"{host.job_stamp(runner.user.uid)} {host.now // _RECENT_SECONDS}"
            place = Place(owner=runner.user, bin=logs, stamp=stamp, data=runner)
            cost = "No job needs them. They help only to find out what went wrong with the runner."
            yield self.item(host, logs, f"logs, {runner.name}", place, expense=Expense.NOTHING, cost=cost)

    def parts(self, item: DiskItem, host: LocalHost) -> list[Path]:
        folder = path_of(item)
        return sorted(_finished_logs(_runner_of(item), host)) if folder.name == _LOGS else [folder]

    def watched(self, item: DiskItem) -> list[Path]:
        folder = path_of(item)
        return [] if folder.name == _LOGS else [folder]

    def bins(self, host: LocalHost) -> Iterator[tuple[Path, JobUser]]:
        for runner in host.runners:
            for folder in filter(None, (runner.directory, runner.directory / _LOGS, runner.work_folder)):
                yield folder, runner.user

    def why_needed(self, item: DiskItem, host: LocalHost) -> Reason | None:
        runner, folder = _runner_of(item), path_of(item)
        if folder.name == _LOGS:
            return super().why_needed(item, host)
        if folder.name in _JOB_FOLDERS:
            # A worker that waits in our start hook has filled them already.
            jobs = (*host.activity.workers.values(), *host.jobs)
            job = next((job for job in jobs if job.runner == runner), None)
            return Reason.in_use(job.name) if job else super().why_needed(item, host)
        if any(f"{target}/".startswith(f"{folder}/") for target in _current(runner)):
            return Reason.kept("the runner's current version")
        if _is_updating(runner, folder, host):
            return Reason.in_use("the runner's update")
        if not all(map(os.path.isdir, _current(runner))):
            return Reason.kept("the runner's last update stopped halfway")
        return super().why_needed(item, host) or _why_newer(runner, folder)

    def search_areas(self, host: LocalHost) -> Iterator[tuple[Path, Area]]:
        return ((runner.directory, Area.HOME) for runner in host.runners)

    def is_needed_by(self, item: DiskItem, pointer: Pointer, host: LocalHost) -> bool:
        return path_of(item).name not in (_LOGS, *_JOB_FOLDERS)


def _runner_of(item: DiskItem) -> Runner:
    return cast(Runner, place_of(item).data)


def _update_folders(runner: Runner) -> list[Path]:
    folders = sorted(Path(entry.path) for entry in scan(runner.directory) if _VERSIONED.fullmatch(entry.name))
    folders += [runner.work_folder / _DOWNLOAD] if runner.work_folder else []
    return list(filter(is_real_dir, folders))


def _job_folders(runner: Runner) -> list[Path]:
    folders = [runner.work_folder / name for name in _JOB_FOLDERS] if runner.work_folder else []
    return [folder for folder in folders if is_real_dir(folder) and scan(folder)]


def _current(runner: Runner) -> list[Path]:
    return [Path(os.path.realpath(runner.directory / link)) for link in _LINKS]


def _changed(path: Path) -> float:
    try:
        return os.lstat(path).st_mtime
    except OSError:
        return 0


def _is_updating(runner: Runner, folder: Path, host: LocalHost) -> bool:
    if runner.work_folder and host.references.to(runner.work_folder / "_update.sh"):
        return True
    # A listener doesn't outlive an update that works, so what was written in its time still waits.
    listener, current = runner.listener(host.processes), _current(runner)
    waiting = (path for path in (folder, *_update_folders(runner)) if path not in current)
    return listener is not None and any(_changed(path) > listener.started + _CLOCK_TICKS for path in waiting)


def _version(folder: Path) -> tuple[int, ...]:
    match = _VERSIONED.fullmatch(folder.name)
    return tuple(map(int, match[1].split("."))) if match else ()


def _why_newer(runner: Runner, folder: Path) -> Reason | None:
    """This holds even for a listener that we can't see, as in another container."""
    newest = max(map(_version, _update_folders(runner)), default=())
    version = newest if folder.name == _DOWNLOAD else _version(folder)
    if current := _version(_current(runner)[0]):
        is_newer = version > current
    else:
        # Until its first update `bin` is a plain folder, whose version we don't know.
        is_newer = bool(version) and version >= newest
    return Reason.kept("may be an update that waits", by_name=True) if is_newer else None


def _finished_logs(runner: Runner, host: LocalHost) -> Iterator[Path]:
    logs = runner.directory / _LOGS
    files = [entry for entry in scan(logs) if _LOG.fullmatch(entry.name)]
    files += (entry for name in _UPLOADS if is_real_dir(logs / name) for entry in scan(logs / name))
    starts = (job.started for job in host.jobs if job.runner == runner)
    before = min((host.now - _RECENT_SECONDS, *starts))
    paths = (Path(entry.path) for entry in files if entry.is_file(follow_symlinks=False))
    return (path for path in paths if 0 < _changed(path) < before and not host.references.to(path))
