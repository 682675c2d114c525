"""The kinds of agent. A new one is a file in this folder, and an entry in KINDS."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

from refcache.agents.agent import Agent, JobVolume
from refcache.agents.azure import AzureAgent
from refcache.agents.buildkite import Buildkite
from refcache.agents.folders import Folders
from refcache.agents.gitea import GiteaRunner
from refcache.agents.github.agent import GitHubRunner
from refcache.agents.gitlab.agent import GitLabRunner
from refcache.agents.jenkins import Jenkins
from refcache.agents.machine import Machine
from refcache.base.errors import InputError, explain
from refcache.docker.objects import Container

# If two kinds name the same workspace, the later one wins. So the kind that knows least comes first.
KINDS: list[type[Agent]] = [Folders, GitHubRunner, GitLabRunner, Jenkins, Buildkite, AzureAgent, GiteaRunner]


def find_agents(machine: Machine) -> list[Agent]:
    """Find the agents of every kind.

    If the search for one kind fails, note that and go on with the others.
    """
    agents: list[Agent] = []
    for kind in KINDS:
        try:
            agents += kind.find(machine)
        except (OSError, InputError) as error:
            machine.note(f"An agent of the kind {kind.kind} is left out. {explain(error)}")
    return agents


def agent_at(directory: str | Path, machine: Machine) -> Agent:
    """Return the agent in a folder that the admin has named, or raise InputError."""
    folder = Path(os.path.realpath(os.path.expanduser(directory)))
    machine.named_folders.append(folder)
    for kind in KINDS:
        if agent := kind.at(folder, machine):
            return agent
    raise InputError(
        f"{folder} is not the folder of a GitHub runner, or of another agent that refcache knows.",
        "Name the folder that the agent was installed in. For other agents, see `refcache env`.",
    )


def job_volume(name: str, labels: Mapping[str, str]) -> JobVolume | None:
    return next(filter(None, (kind.volume_of(name, labels) for kind in KINDS)), None)


def is_left_by_an_ended_job(container: Container, machine: Machine) -> bool:
    makers = [kind for kind in KINDS if kind.made_container(container)]
    return bool(makers) and container.stopped and not makers[0].job_of_container(container, machine)


def holds_a_registration(folder: Path) -> bool:
    return any(kind.is_registered_at(folder) for kind in KINDS)
