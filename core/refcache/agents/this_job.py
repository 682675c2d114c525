"""What agents tell a job about itself, for the code that runs inside one.

Every fetch loads this, so it imports next to nothing. For that reason the lower floors may import it.
"""

from __future__ import annotations

import os
from collections.abc import Mapping

from refcache.base.lean_typing import TYPE_CHECKING

if TYPE_CHECKING:
    from refcache.base.system.processes import Process

# When a job ends, its agent ends every process that carries one of these variables.
JOB_MARKS = (
    "RUNNER_TRACKING_ID",
    "VSTS_PROCESS_LOOKUP_ID",
    "JENKINS_NODE_COOKIE",
    "JENKINS_SERVER_COOKIE",
    "HUDSON_COOKIE",
    "BUILD_ID",
)
# Where GitHub, GitLab, Buildkite, Azure and Jenkins give the agent's name.
_AGENT_NAMES = ("RUNNER_NAME", "CI_RUNNER_DESCRIPTION", "BUILDKITE_AGENT_NAME", "AGENT_NAME", "NODE_NAME")
# Each of these programs runs one job, and ends with it.
_WORKERS = ("Runner.Worker", "Agent.Worker")
# For each of GitHub, Buildkite and Azure: a variable that only its jobs have, the variables that make up a
# job's name, and the variable with its number.
_NUMBERED_JOBS = (
    ("GITHUB_RUN_ID", ("GITHUB_WORKFLOW", "GITHUB_JOB"), ("GITHUB_RUN_NUMBER",)),
    ("BUILDKITE_JOB_ID", ("BUILDKITE_PIPELINE_SLUG", "BUILDKITE_LABEL"), ("BUILDKITE_BUILD_NUMBER",)),
    ("BUILD_BUILDID", ("BUILD_DEFINITIONNAME", "AGENT_JOBNAME"), ("BUILD_BUILDNUMBER",)),
)


def current_job() -> str:
    """Return this job's name for the history, or "" outside a job."""
    return job_name(os.environ)


def job_name(variables: Mapping[str, str]) -> str:
    for sign, names, numbers in _NUMBERED_JOBS:
        if variables.get(sign):
            name = " / ".join(filter(None, map(variables.get, names)))
            number = next(filter(None, map(variables.get, numbers)), variables[sign])
            return f"{name or 'run'} #{number}"[:200]
    # Otherwise use the name that the admin set, then GitLab's, then Jenkins's.
    return next(filter(None, map(variables.get, ("REFCACHE_JOB", "CI_JOB_NAME", "BUILD_TAG"))), "")[:200]


def current_agent() -> str:
    """The name of the agent that runs this job. Empty outside a job."""
    names = (os.environ.get(variable) for variable in _AGENT_NAMES)
    return next(filter(None, names), "")[:200] if current_job() else ""


def job_workspace() -> str | None:
    """The folder that the agent has given this job, which may hold several checkouts."""
    return os.environ.get("GITHUB_WORKSPACE")


def is_a_worker(process: Process) -> bool:
    return any(word.endswith(_WORKERS) for word in process.arguments[:2])


def our_worker() -> Process | None:
    """The process that runs this job."""
    from refcache.base.system.processes import ancestors

    return next(filter(is_a_worker, ancestors()), None)
