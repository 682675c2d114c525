"""What package managers and compilers keep between jobs."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, cast

from refcache.agents.agent import Agent
from refcache.base.errors import explain
from refcache.base.reasons import Reason
from refcache.base.system.files import is_real_dir, scan
from refcache.base.system.pointer_search import Area, Pointer
from refcache.base.system.users import JobUser
from refcache.disk.folder_kind import FolderKind, Place, place_of
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem
from refcache.disk.kinds.package_cache_table import DOWNLOADS, ROWS, Row


class _Folder(NamedTuple):
    row: Row
    path: Path
    owner: JobUser
    uids: frozenset[int]  # all users whose jobs use this folder


class PackageCache(FolderKind):
    name = "package-cache"
    title = "Packages"
    plural = "Package caches"
    group = "Package caches"
    cost = DOWNLOADS
    may_be_pointed_into = True

    def locate(self, host: LocalHost) -> Iterator[DiskItem]:
        caches = {folder.path: folder for folder in _folders(host) if _holds_a_cache(folder, host)}
        several_users = len({cache.owner.uid for cache in caches.values()}) > 1
        for cache in caches.values():
            stamp = " ".join(map(host.job_stamp, sorted(cache.uids)))
            place = Place(owner=cache.owner, bin=cache.path, stamp=stamp, reads_count=True, data=cache)
            name = f"{cache.row.name}, {cache.owner}" if several_users else cache.row.name
            yield self.item(host, cache.path, name, place, cost=cache.row.cost)

    def parts(self, item: DiskItem, host: LocalHost) -> list[Path]:
        cache = _folder_of(item)
        return list(cache.row.layout(cache.path))

    def bins(self, host: LocalHost) -> Iterator[tuple[Path, JobUser]]:
        return ((folder.path, folder.owner) for folder in _folders(host))

    def why_needed(self, item: DiskItem, host: LocalHost) -> Reason | None:
        cache = _folder_of(item)
        if job := next((job for job in host.jobs if job.uid in cache.uids), None):
            return Reason.in_use(job.name)
        return _used_by_its_server(cache, host) or super().why_needed(item, host) or cache.row.kept

    def search_areas(self, host: LocalHost) -> Iterator[tuple[Path, Area]]:
        """Skip the caches' contents, which are most of a home's files.

        If a link in a cache breaks, its tool repairs that.
        """
        for cache in _folders(host):
            if cache.row.has_many_parts:
                yield cache.path, Area.SKIPPED
                continue
            yield cache.path, Area.CACHE
            with suppress(OSError):
                yield from ((part, Area.SKIPPED) for part in cache.row.layout(cache.path))

    def agents_behind(self, item: DiskItem, host: LocalHost) -> list[Agent]:
        uids = _folder_of(item).uids
        if any(user.uid in uids for user in host.activity.users_with_records):
            return []
        return [agent for agent in host.agents if any(user.uid in uids for user in agent.users)]

    def is_needed_by(self, item: DiskItem, pointer: Pointer, host: LocalHost) -> bool:
        cache = _folder_of(item)
        # A pointer to the cache's top folder is only the setting that says where the cache is.
        if pointer.target == str(cache.path) or (cache.row.links_workspaces and pointer.area is Area.WORK):
            return False
        return self.holds(item, pointer.target, host)


def _folder_of(item: DiskItem) -> _Folder:
    return cast(_Folder, place_of(item).data)


def _used_by_its_server(cache: _Folder, host: LocalHost) -> Reason | None:
    if not cache.row.server:
        return None
    for process in host.processes.values():
        if os.path.basename(process.arguments[0]) == cache.row.server:
            user, variables = process.user, process.variables
            # Only its user and root can read a process's variables.
            leads_here = not variables or cache.path in map(Path.resolve, cache.row.folders(variables))
            if user and user.uid in cache.uids and leads_here:
                return Reason.in_use(str(process))
    return None


def _folders(host: LocalHost) -> Iterator[_Folder]:
    """The folders in the table that exist on this machine, each once."""
    users: dict[tuple[Row, Path], list[JobUser]] = {}
    for user, home in host.users.items():
        if not os.access(home, os.X_OK) and os.path.exists(home):
            host.note(f"Can't look for package caches in {home}: this user may not read it.")
        for variables in ({}, *(agent.variables for agent in host.agents if agent.user.uid == user.uid)):
            for row in ROWS:
                for path in filter(os.path.isdir, row.folders({"HOME": str(home), **variables})):
                    users.setdefault((row, Path(os.path.realpath(path))), []).append(user)
    works = {work: agent.user for agent in host.agents for work in agent.work_folders}
    listed = {f.root: f.owner for folders in host.activity.folders.values() for f in folders if f.owner}
    for row in (row for row in ROWS if row.above_work):
        above = {(top, user) for work, user in (works | listed).items() for top in (work, *work.parents)}
        for top, user in sorted(above):
            if is_real_dir(path := top / row.above_work):
                users.setdefault((row, path), []).append(user)
    for (row, path), its_users in users.items():
        # A folder that a job's container creates in the work folder is owned by root, but still belongs to
        # that agent.
        if host.may_look_at(path) and (owner := _owner(path, its_users) or works.get(path.parent)):
            yield _Folder(row, path, owner, frozenset(user.uid for user in its_users))


def _owner(folder: Path, users: list[JobUser]) -> JobUser | None:
    """The job user who owns the folder.

    None if it is someone else's, since we can't tell when they use it.
    """
    try:
        status = os.stat(folder)
    except OSError:
        return None
    made_for_jobs = users[0] if status.st_uid == 0 and status.st_mode & 0o022 else None
    return next((user for user in users if user.uid == status.st_uid), made_for_jobs)


def _holds_a_cache(folder: _Folder, host: LocalHost) -> bool:
    try:
        return bool(scan(folder.path)) and any(folder.row.layout(folder.path))
    except OSError as error:
        host.note(f"Can't read the cache of {folder.row.name}. {explain(error)}")
        return False
