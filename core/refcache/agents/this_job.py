"""What agents tell a job about itself, for the code that runs inside one.

Every fetch loads this, so it imports next to nothing. For that reason the lower floors may import it.
"""

from __future__ import annotations

import os

from refcache.base.lean_typing import TYPE_CHECKING

if TYPE_CHECKING:
    from refcache.base.system.processes import Process

# When a job ends, GitHub's runner and Jenkins end every process that carries one of these variables.
JOB_MARKS = (
    "RUNNER_TRACKING_ID",
    "JENKINS_NODE_COOKIE",
    "JENKINS_SERVER_COOKIE",
    "HUDSON_COOKIE",
    "BUILD_ID",
)
# Each of these programs runs one job, and ends with it.
_WORKERS = ("Runner.Worker",)


def current_job() -> str:
    """Its name in the history. Empty outside a job."""
    env = os.environ
    if env.get("GITHUB_RUN_ID"):
        name = " / ".join(filter(None, (env.get("GITHUB_WORKFLOW"), env.get("GITHUB_JOB"))))
        return f"{name or 'run'} #{env.get('GITHUB_RUN_NUMBER') or env['GITHUB_RUN_ID']}"[:200]
    return (env.get("REFCACHE_JOB") or env.get("CI_JOB_NAME") or env.get("BUILD_TAG") or "")[:200]


def job_workspace() -> str | None:
    """The folder that the agent has given this job, which may hold several checkouts."""
    return os.environ.get("GITHUB_WORKSPACE")


def is_a_worker(process: Process) -> bool:
    return any(word.endswith(_WORKERS) for word in process.arguments[:2])


def our_worker() -> Process | None:
    """The process that runs this job."""
    from refcache.base.system.processes import ancestors

    return next(filter(is_a_worker, ancestors()), None)
