"""What the admin is shown about each agent: who it is, what it is running, and whether its git is cached."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from refcache.agents.agent import Agent, Job
from refcache.disk.host import LocalHost


@dataclass(frozen=True)
class AgentJob:
    name: str
    path: Path | None  # its workspace, if that is known
    started: float  # in seconds since the epoch


@dataclass(frozen=True)
class AgentStatus:
    kind: str
    name: str
    path: Path
    user: str
    running: bool
    cached: bool  # its jobs' fetches use this cache
    # None if no job is visible, and the agent can't tell whether any is running.
    jobs: tuple[AgentJob, ...] | None
    # Why its fetches are not cached, and how to fix that. The text continues a sentence after the name.
    problem: str | None = None
    notice: str | None = None  # what could be better
    is_set_up: bool = False
    needs_restart: bool = False
    title: str = "agent"  # what to call it in a sentence
    other_cache: Path | None = None  # the cache that its jobs use, if that is not this one
    setup_arguments: tuple[str, ...] = ()  # of the refcache command that would set it up

    @property
    def caching(self) -> str:
        """Whether its git is cached, in a few words."""
        if self.cached:
            return "cached"
        return "in another cache" if self.other_cache else "not cached"

    @property
    def summary(self) -> str:
        state = self.problem or self.notice or "is set up, and its fetches use this cache."
        return f"The {self.title} {self.name} {state}"


def agent_statuses(host: LocalHost, *, run_git: bool = False) -> list[AgentStatus]:
    """The status of every agent. `run_git` also runs each one's `git` as a job would, which is slower."""
    return [status_of_agent(agent, host, run_git=run_git) for agent in host.agents]


def status_of_agent(agent: Agent, host: LocalHost, *, run_git: bool = False) -> AgentStatus:
    state, jobs = agent.setup_state(host.store, run_git=run_git), _jobs_of(agent, host)
    return AgentStatus(
        agent.kind,
        agent.name,
        agent.path,
        str(agent.user),
        running=agent.is_running or bool(jobs),
        cached=state.is_set_up and not state.problem,
        jobs=jobs if jobs or agent.sees_all_jobs else None,
        problem=state.problem,
        notice=state.notice,
        is_set_up=state.is_set_up,
        needs_restart=state.needs_restart,
        title=agent.title,
        other_cache=state.other_cache,
        setup_arguments=tuple(agent.setup_arguments(host.store)),
    )


def _jobs_of(agent: Agent, host: LocalHost) -> tuple[AgentJob, ...]:
    folders = {folder.root: folder for folder in host.activity.folders.get(agent, ())}

    def workspace_of(job: Job) -> Path | None:
        known = [folders[root] for root in job.folders if root in folders]
        newest = max(known, key=lambda folder: folder.last_used, default=None)
        return newest.checkout or newest.root if newest else next(iter(job.folders), None)

    jobs = {workspace_of(job) or job: job for job in host.activity.told_by_agents if job.agent == agent}
    # An agent may know of a job only by the lease that `job start` took.
    for lease in host.activity.leases:
        if lease.root in folders and lease.root not in jobs and folders[lease.root].is_emptied:
            jobs[lease.root] = Job(agent, lease.uid, lease.time, lease.job or "a job", (lease.root,))
    return tuple(AgentJob(job.name, workspace_of(job), job.started) for job in jobs.values())
