"""Workspaces: the folders that jobs check out into and build in."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from refcache.agents.agent import Agent
from refcache.base.reasons import ItemState, Reason
from refcache.base.system.files import is_real_dir, scan, unique_name
from refcache.base.system.pointer_search import Area, Form, Pointer
from refcache.base.system.sizes import Walk
from refcache.base.system.users import JobUser
from refcache.disk import guards
from refcache.disk.folder_kind import FolderKind, Place, path_of, place_of
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem, Expense, Inner, SparedError
from refcache.disk.kind import Removal, Terms
from refcache.disk.kinds.docker_mounts import why_a_container_needs
from refcache.disk.recorded_sizes import Measurement, OutputSize
from refcache.disk.running_jobs import perhaps_a_job_on
from refcache.disk.setting_aside import Rights, SetAside
from refcache.disk.workspaces.build_output import BuildOutput, find_build_output, is_dead
from refcache.disk.workspaces.directories import Directory
from refcache.disk.workspaces.finder import WorkspaceFinder
from refcache.disk.workspaces.needs import why_workspace_is_needed
from refcache.disk.workspaces.workspace import Workspace, WorkspaceState
from refcache.store import locks
from refcache.store.workspace_leases import gate_path, place_tag

BUILD_OUTPUT = "build-output"
COST_OF_DEAD_OUTPUT = "Its next job would delete it anyway. The clone stays."
_OUR_BIN = unique_name()


def _directory(item: DiskItem) -> Directory:
    directory = place_of(item).data
    assert isinstance(directory, Directory)
    return directory


class Workspaces(FolderKind):
    """A workspace that an agent creates is removed by one rename.

    Any other is emptied, and its folder stays.
    """

    name = "workspace"
    title = "Workspace"
    plural = "Workspaces"
    group = "Workspaces"
    cost = "Its next job checks out again, and builds from scratch."
    may_be_shared = False
    may_be_pointed_into = True

    def locate(self, host: LocalHost) -> Iterator[DiskItem]:
        for item in self.every_checkout(host):
            found = _directory(item)
            if (
                found.belongs_to_jobs
                and found.identity
                and not guards.holds_more_than_a_job(found.root, host)
            ):
                yield item

    def every_checkout(self, host: LocalHost) -> Iterator[DiskItem]:
        """Yield the workspaces, and also people's own checkouts.

        `refcache workspaces` lists people's checkouts, but they are not items.
        """
        finder = WorkspaceFinder.of(host)
        for found in finder.directories.values():
            if found.identity and not found.lease and _is_empty(found):
                continue
            in_cache = host.store.emptied / f"{place_tag(found.root)}.{_OUR_BIN}"
            place = Place(
                owner=found.owner or JobUser(os.geteuid(), os.getegid()),
                bin=_bin_of(found) if found.goes_whole else in_cache,
                stamp=f"{found.last_used} {finder.job_in(found)}",
                data=found,
            )
            item = self.item(
                host, found.root, found.name, place, last_accessed=found.last_used, key=str(found.workspace)
            )
            if self.may_list(item, host):
                is_named = found.agent and found.name.endswith(found.agent.name)
                where = found.agent.name if found.agent and is_named else ""
                yield replace(item, repositories=tuple(found.urls), where=where)

    def may_list(self, item: DiskItem, host: LocalHost) -> bool:
        """`only-under` limits where we search.

        It doesn't hide a workspace that this cache's own records name.
        """
        return not _directory(item).goes_whole or super().may_list(item, host)

    def look_again(self, item: DiskItem, host: LocalHost) -> LocalHost:
        return host.again(WorkspaceFinder.focus_on(item.path, host) if item.path else None)

    def is_last_resort(self, item: DiskItem, host: LocalHost) -> bool:
        """Whether this is the agent's most recently used workspace, which its last job filled."""
        found = _directory(item)
        if not (found.agent and found.told and found.goes_whole and host.activity.can_see(found.agent)):
            return False
        return found.told.last_used >= max(folder.last_used for folder in host.activity.folders[found.agent])

    def agents_behind(self, item: DiskItem, host: LocalHost) -> list[Agent]:
        found = _directory(item)
        is_listed = not host.activity.also_listed.isdisjoint((found.root, *found.root.parents))
        return [found.agent] if found.agent and not (is_listed or found.records) else []

    def watched(self, item: DiskItem) -> list[Path]:
        told = _directory(item).told
        return [path_of(item), *(told.siblings if told else ())]

    def find_again(self, item: DiskItem, host: LocalHost) -> DiskItem | None:
        return next((found for found in self.every_checkout(host) if found.path == item.path), None)

    def bins(self, host: LocalHost) -> Iterable[tuple[Path, JobUser]]:
        return [(work, agent.user) for agent in host.agents for work in agent.work_folders]

    def parts(self, item: DiskItem, host: LocalHost) -> list[Path]:
        found = _directory(item)
        if found.told and found.goes_whole:
            return [found.root, *filter(os.path.lexists, found.told.siblings)]
        # Remove .git first. Even after a power cut, what is left then can't be mistaken for a checkout.
        return [Path(part.path) for part in sorted(scan(path_of(item)), key=lambda part: part.name != ".git")]

    def why_needed(self, item: DiskItem, host: LocalHost) -> Reason | None:
        own = why_workspace_is_needed(_directory(item), place_of(item).checkouts, host)
        return own or _perhaps_in_use(item, host) or super().why_needed(replace(item, reason=None), host)

    def search_areas(self, host: LocalHost) -> Iterator[tuple[Path, Area]]:
        yield from ((work, Area.WORK) for work, _ in self.bins(host))
        yield from ((root, Area.WORK) for root in WorkspaceFinder.of(host).directories)

    def is_needed_by(self, item: DiskItem, pointer: Pointer, host: LocalHost) -> bool:
        """Whether the pointer keeps this workspace.

        Settings, variables and links in caches don't, because tools use them to record every project that
        they have seen.
        """
        is_a_note = pointer.form in (Form.SETTING, Form.VARIABLE) or pointer.area is Area.CACHE
        return not is_a_note and pointer.target != str(item.path)

    def measure(self, item: DiskItem, host: LocalHost) -> DiskItem:
        return super().measure(item, host) if _directory(item).identity else replace(item, measured=True)

    def build_output(self, item: DiskItem, host: LocalHost) -> BuildOutput:
        found = _directory(item)
        return find_build_output(found, place_of(item).checkouts, self.scope(item, host), host.work)

    def walk_parts(
        self, item: DiskItem, parts: list[Path], host: LocalHost
    ) -> tuple[Walk, OutputSize | None]:
        """Walk the build output first and then the rest, so that each file is visited once."""
        output, scope = self.build_output(item, host), self.scope(item, host)
        rest = [part for part in parts if str(part) not in scope.skip]
        output.walk.extend(rest, host.work, scope._replace(counted=output.by_folder()), parallel=True)
        return output.walk, output.size

    def with_inner(self, item: DiskItem, found: Measurement | None, host: LocalHost) -> DiskItem:
        size = found.output if found else None
        if size is None and not _directory(item).checkouts:
            return item
        if size is None:  # it was never walked, or by an earlier release
            item, size = replace(item, measured=False), OutputSize()
        if item.measured and not size.inodes:
            return replace(item, inner=None)
        inner = Inner(
            BUILD_OUTPUT,
            min(size.size_bytes, item.size_bytes),
            min(size.freeable_bytes, item.freeable_bytes),
            size.inodes,
        )
        if is_dead(size, item.last_accessed, host.now):
            inner = inner._replace(expense=Expense.NOTHING, cost=COST_OF_DEAD_OUTPUT)
        return replace(item, inner=inner)

    def staying(self, item: DiskItem) -> list[Path]:
        return _directory(item).frame

    @contextmanager
    def as_its_only_remover(self, item: DiskItem, host: LocalHost) -> Iterator[None]:
        # Docker is asked only here, so that listing workspaces never waits for it.
        if reason := why_a_container_needs(path_of(item), host):
            raise SparedError(reason)
        # This lock also tells the search for leftovers that our bin in the cache is still in use.
        lock = locks.lock_path(host.store, place_tag(path_of(item)), "write")
        with locks.for_removal(host.store, lock, host.work, "another prune"):
            yield

    def remove(self, item: DiskItem, host: LocalHost, terms: Terms) -> Removal:
        with self.as_its_only_remover(item, host):
            found = _directory(item)
            frame = [(path, _mode_of(path)) for path in found.frame] if found.goes_whole else []
            try:
                return super().remove(item, host, terms)
            finally:
                # Create the empty folders last, since a full disk has no room for them until the files are
                # deleted.
                if frame and not os.path.lexists(found.workspace):
                    SetAside(Rights(place_of(item).owner)).make(frame)

    @contextmanager
    def keeping_jobs_out(self, item: DiskItem, host: LocalHost) -> Iterator[list[int]]:
        found, store = _directory(item), host.store
        with ExitStack() as stack:
            held = stack.enter_context(super().keeping_jobs_out(item, host)) if found.goes_whole else []
            gate = stack.enter_context(
                locks.for_removal(store, gate_path(store, found.root), host.work, "a job")
            )
            # Lock the directories too. Release 0.1, and a checkout without the cache, take no other lock.
            for folder in sorted({found.workspace, *found.checkouts}):
                with suppress(FileNotFoundError):
                    stack.enter_context(locks.directory(folder, host.work, locks.BRIEFLY))
            with suppress(OSError):
                if not found.goes_whole:
                    store.make_dir(store.emptied)
            yield held if gate is None else [*held, gate]

    def after_removal(self, item: DiskItem, host: LocalHost) -> None:
        found = _directory(item)
        # Keep the records while any file is left. For some directories, only a record says that they belong
        # to jobs.
        records = [record.file for record in found.records if not record.leased] if _is_empty(found) else []
        for file in (*records, *(borrower.record for borrower in found.borrowers)):
            with suppress(OSError):
                file.unlink()

    def binned(self, item: DiskItem, aside: SetAside) -> list[Path]:
        bin = place_of(item).bin
        return (
            super().binned(item, aside) if _directory(item).goes_whole else [bin] if is_real_dir(bin) else []
        )

    def released_view(self, item: DiskItem) -> object:
        return self.as_workspace(item) if isinstance(item.detail, Place) else item.detail

    def as_workspace(self, item: DiskItem) -> Workspace:
        found = _directory(item)
        return Workspace(
            found.workspace,
            WorkspaceState.IN_USE if item.state is ItemState.IN_USE or found.lease else WorkspaceState.IDLE,
            item.last_accessed,
            str(item.reason) if item.reason else None,
            item.size_bytes,
            item.freeable_bytes,
            item.measured,
            tuple(found.urls),
            tuple(found.urls.values()),
            found.job,
            os.uname().nodename,
            not found.belongs_to_jobs,
            found.on_cache_disk,
            found.identity,
            found.owner,
            tuple(record.file for record in found.records if not record.leased),
            tuple(found.checkouts),
            item.shared,
            measured_at=item.measured_at,
            build_output_bytes=item.build_output_bytes,
        )


def _bin_of(found: Directory) -> Path:
    return (found.agent and found.agent.work_folder_around(found.root)) or found.root.parent


def _perhaps_in_use(item: DiskItem, host: LocalHost) -> Reason | None:
    agent = _directory(item).agent
    if agent and not agent.sees_all_jobs and host.now - item.last_accessed < host.settings.lease_time:
        return Reason.in_use(perhaps_a_job_on(agent))
    return None


def _mode_of(folder: Path) -> int:
    with suppress(OSError):
        if stat.S_ISDIR(mode := folder.lstat().st_mode):
            return stat.S_IMODE(mode) | stat.S_IRWXU
    return 0o755


def _is_empty(found: Directory) -> bool:
    frame = found.frame
    folders = (found.root, *frame, *(found.told.siblings if found.told else ()))
    with suppress(OSError):
        names = set(map(str, frame))
        return all(part.path in names for folder in folders for part in scan(folder))
    return False
