"""The runners of Gitea and Forgejo. They delete a job's folder themselves, unless they are killed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from refcache.agents.agent import Agent, Job, JobFolder, JobVolume
from refcache.agents.machine import Machine


class GiteaRunner(Agent):
    """We recognise only this runner's volumes, so it is never listed as an agent."""

    kind = "gitea"

    @classmethod
    def find(cls, machine: Machine) -> Iterator[Agent]:
        return iter(())

    def workspaces(self) -> list[JobFolder]:
        return []

    def running_jobs(self) -> list[Job]:
        return []

    @classmethod
    def volume_of(cls, name: str, labels: Mapping[str, str]) -> JobVolume | None:
        is_a_tasks = name.startswith(("GITEA-ACTIONS-TASK-", "FORGEJO-ACTIONS-TASK-"))
        return JobVolume("docker-volume", f"volume {name}") if is_a_tasks else None
