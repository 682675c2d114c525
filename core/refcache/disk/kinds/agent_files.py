"""What agents leave beside their workspaces. Each agent names its own, as `OwnFiles`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import ClassVar, NamedTuple, cast

from refcache.agents.agent import Agent, Job, OwnFiles
from refcache.base.errors import explain
from refcache.base.reasons import Reason
from refcache.base.system.pointer_search import Area, Pointer
from refcache.base.system.users import JobUser
from refcache.disk.folder_kind import FolderKind, Place, place_of
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem, Expense


class _Left(NamedTuple):
    files: OwnFiles
    agent: Agent

    def as_of(self, host: LocalHost) -> tuple[Agent, list[Job]]:
        """The agent and its jobs as `host` sees them.

        That includes a job waiting in our start hook, which has files here too.
        """
        agent = next((found for found in host.agents if found == self.agent), self.agent)
        return agent, [job for job in host.activity.all_jobs if job.agent == agent]


class AgentFilesKind(FolderKind):
    """The `OwnFiles` whose `kind` is this kind's name."""

    expense: ClassVar[Expense] = Expense.REBUILD
    may_be_pointed_into = True

    def locate(self, host: LocalHost) -> Iterator[DiskItem]:
        for agent in host.agents:
            try:
                for files in agent.own_files():
                    left = _Left(files, agent)
                    if files.kind == self.name and files.parts(*left.as_of(host)):
                        yield self._item_of(left, host)
            except OSError as error:
                host.note(f"Can't read the folder of {agent.name}. {explain(error)}")

    def _item_of(self, left: _Left, host: LocalHost) -> DiskItem:
        files, agent = left
        stamp = f"{host.job_stamp(agent.user.uid)} {files.stamp(agent)}"
        is_reused = self.expense is Expense.REBUILD
        place = Place(owner=agent.user, bin=files.bin, stamp=stamp, reads_count=is_reused, data=left)
        name = f"{files.label}, {agent.name}"
        item = self.item(host, files.path, name, place, expense=self.expense, cost=files.cost)
        # If we can't see the agent's jobs, only `min-idle` protects the files of a running job.
        return replace(item, min_idle_applies=not (files.is_of_one_job and host.activity.can_see(agent)))

    def parts(self, item: DiskItem, host: LocalHost) -> list[Path]:
        left = _left(item)
        return left.files.parts(*left.as_of(host))

    def watched(self, item: DiskItem) -> list[Path]:
        return _left(item).files.watched()

    def bins(self, host: LocalHost) -> Iterator[tuple[Path, JobUser]]:
        return ((folder, agent.user) for agent in host.agents for folder in agent.bins())

    def why_needed(self, item: DiskItem, host: LocalHost) -> Reason | None:
        left = _left(item)
        own = left.files.why_needed(*left.as_of(host))
        # Prefer a reason that nobody can override to one that the admin can.
        return own if own and not own.by_name else super().why_needed(item, host) or own

    def agents_behind(self, item: DiskItem, host: LocalHost) -> list[Agent]:
        return [_left(item).agent]

    def is_needed_by(self, item: DiskItem, pointer: Pointer, host: LocalHost) -> bool:
        return _left(item).files.may_be_pointed_into


def _left(item: DiskItem) -> _Left:
    return cast(_Left, place_of(item).data)


class RunnerFiles(AgentFilesKind):
    """An agent's logs, earlier versions and temporary files."""

    name = "runner"
    title = "Runner"
    plural = "Runner files"
    group = "Runner"
    cost = "No job needs it."
    expense = Expense.NOTHING

    def search_areas(self, host: LocalHost) -> Iterator[tuple[Path, Area]]:
        return ((agent.home, Area.HOME) for agent in host.agents if agent.home)


class JobCaches(AgentFilesKind):
    """Archives that an agent keeps for its jobs, such as GitLab's `cache.zip`."""

    name = "job-cache"
    title = "Job cache"
    plural = "Job caches"
    group = "Package caches"
    cost = "Its next job runs without it, and makes it again."


class AgentTools(AgentFilesKind):
    """Tools that an agent installs in a layout of its own."""

    name = "tool"
    title = "Tool"
    plural = group = "Tools"
    cost = "Jobs download what they need again."
