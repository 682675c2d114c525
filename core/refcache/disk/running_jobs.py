"""Which jobs run on this machine now: what the agents say, together with the leases that jobs have taken."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

from refcache.agents.agent import Agent, Job, JobFolder
from refcache.agents.machine import Machine
from refcache.base.errors import InputError, explain
from refcache.base.system.processes import sees_processes_of
from refcache.base.system.users import JobUser
from refcache.disk.workspaces.checkouts import checkouts_in, last_git_activity
from refcache.disk.workspaces.lease_records import LeaseRecord, read_lease_records
from refcache.store.workspace_leases import OWN

# A borrower's time is rounded down to the second, and a process's start time is only approximate.
_CLOCK_SLACK = 1.1


class Jobs:
    def __init__(self, machine: Machine, agents: Sequence[Agent], starting: Path | None) -> None:
        """`starting` is the workspace of a job that waits for us to make room."""
        self._machine, self._agents, self._starting = machine, agents, starting
        # Agents' workspaces that `workspace-dirs` matches too; reading `folders` fills this in.
        self.also_listed: set[Path] = set()
        self._told: dict[Agent, list[Job]] = {}
        written, self.damaged = read_lease_records(machine.store, machine.skips)
        self.dead_leases = [record for record in written if self._is_dead_lease(record)]
        self.records = [r._replace(leased=False) if r in self.dead_leases else r for r in written]
        self._ours = [r for r in self.records if r.host == os.uname().nodename and r.kind != OWN]
        self.leases = [record for record in self._ours if record.leased]

    @cached_property
    def folders(self) -> dict[Agent, list[JobFolder]]:
        """Each agent's workspaces.

        If one agent can't list its own, those of the others are still returned.
        """
        folders: dict[Agent, list[JobFolder]] = {agent: [] for agent in self._agents}
        for agent, found in folders.items():
            try:
                found += agent.workspaces()
            except PermissionError:
                self._machine.note_closed(f"the folders of the {agent.title} {agent.name}")
            except (OSError, InputError) as error:
                self._machine.note(f"The workspaces of {agent.name} are left out. {explain(error)}")
        self._prefer_own_proof(folders)
        return folders

    def _prefer_own_proof(self, folders: dict[Agent, list[JobFolder]]) -> None:
        """Drop each match of `workspace-dirs` that is or contains a workspace that an agent lists."""
        if not any(folder.is_emptied for found in folders.values() for folder in found):
            return
        proven = (folder for found in folders.values() for folder in found if not folder.is_emptied)
        taken = {above for f in proven for path in (f.root, *f.siblings) for above in (path, *path.parents)}
        for found in folders.values():
            self.also_listed.update(f.root for f in found if f.is_emptied and f.root in taken)
            found[:] = (f for f in found if not (f.is_emptied and f.root in taken))

    @cached_property
    def told_by_agents(self) -> list[Job]:
        """The jobs that the agents report. A job that has a lease gets the name recorded in that lease."""
        return [self._named(job) for agent in self._agents for job in self._jobs_of(agent)]

    @cached_property
    def all_jobs(self) -> list[Job]:
        """All jobs, including those that are waiting in our start hook."""
        jobs = list(self.told_by_agents)
        for record in self.leases:
            agent = self._agent_around(record.root)
            # If the agent is running and sees all its jobs, it has already reported this lease's job, if
            # there is one.
            if not (agent and agent.is_running and agent.sees_all_jobs):
                name, is_waiting = record.job or f"a job in {record.root}", record.root == self._starting
                jobs.append(Job(agent, record.uid, record.time, name, (record.root,), is_waiting))
        for agent in self._agents:
            if not agent.sees_all_jobs:
                jobs += self._possible_jobs(agent)
        return jobs

    @cached_property
    def running(self) -> list[Job]:
        """The running jobs. A job that is waiting for us to make room is not included."""
        return [job for job in self.all_jobs if not (job.is_waiting or job.folders == (self._starting,))]

    def _jobs_of(self, agent: Agent) -> list[Job]:
        if agent not in self._told:
            self._told[agent] = list(agent.running_jobs())
        return self._told[agent]

    def _named(self, job: Job) -> Job:
        leases = (r for r in reversed(self.leases) if any(map(r.root.is_relative_to, job.folders)))
        return job._replace(name=next((record.job for record in leases if record.job), job.name))

    def _possible_jobs(self, agent: Agent) -> Iterator[Job]:
        """For an agent that can't see all its jobs, assume a job in each folder that has changed recently."""
        for folder in self.folders[agent]:
            changed = max(folder.last_used, last_git_activity(checkouts_in([folder.root])))
            if self._machine.now - changed < self._machine.settings.lease_time:
                since = changed - self._machine.settings.lease_time
                yield agent.job(perhaps_a_job_on(agent), since, folder.root)

    def has_ended(self, folder: Path, since: float, *, same_view: bool) -> bool:
        """Whether the job that took a lease in this folder at that time is known to be gone.

        A worker that dies runs no hook, so it can't say so itself. `same_view` tells whether the job
        saw the machine as we do. If it did, we would see its worker too.
        """
        agent = self._agent_around(folder)
        if not (agent and agent.sees_all_jobs):
            return False
        if not agent.is_running and not (same_view and sees_processes_of(agent.user)):
            return False
        return not any(job.started <= since + _CLOCK_SLACK for job in self._jobs_of(agent))

    def _is_dead_lease(self, record: LeaseRecord) -> bool:
        if not record.leased or record.kind == OWN or record.host != os.uname().nodename:
            return False
        return not record.by_hand and self.has_ended(record.root, record.time, same_view=record.same_view)

    def can_see(self, agent: Agent) -> bool:
        """Whether we would see the agent's job, if it had one. From another container we wouldn't."""
        if not agent.sees_all_jobs:
            return False
        from_here = (r for r in self._ours if r.same_view and self._agent_around(r.root) == agent)
        return agent.is_running or (any(from_here) and sees_processes_of(agent.user))

    def job_around(self, folder: Path) -> Job | None:
        """A job of the agent that this folder belongs to."""
        agent = self._agent_around(folder)
        return next(iter(self._jobs_of(agent)), None) if agent else None

    @property
    def users_with_records(self) -> list[JobUser]:
        return [record.user for record in self._ours if record.user and record.same_view]

    def last_seen(self, uid: int) -> float:
        """When a job of this user last started or ended."""
        times = [record.time for record in self._ours if record.uid == uid]
        for agent, folders in self.folders.items():
            if agent.user.uid == uid:
                times += (folder.last_used for folder in folders)
        return max(times, default=0)

    def _agent_around(self, folder: Path) -> Agent | None:
        return next((agent for agent in self._agents if agent.work_folder_around(folder)), None)


def perhaps_a_job_on(agent: Agent) -> str:
    return f"perhaps a job on {agent.name}, which can't be seen between its steps"
