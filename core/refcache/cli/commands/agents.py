"""`refcache agents`: the programs that run jobs on this machine."""

from __future__ import annotations

import sys
import time
from argparse import Namespace

from refcache.api.agent_status import AgentStatus
from refcache.base.units import format_ago
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import json_time, note, print_json, print_table


def add_arguments(add: Add) -> None:
    flags.runner(add)
    flags.json(add)


def run(args: Namespace) -> int:
    problems: list[str] = []
    agents = open_cache(args).agents(on_problem=problems.append)
    if args.json:
        print_json([_as_json(agent) for agent in agents])
    elif agents:
        print_table([("AGENT", "KIND", "USER", "GIT", "PATH", "STATE"), *map(_row, agents)])
        sys.stdout.flush()
        problems += (agent.summary for agent in agents if agent.problem)
    else:
        note(
            "No CI agent was found. Name its folder with --runner DIR, or its workspaces with workspace-dirs."
        )
    for problem in problems:
        note(problem)
    return 0


def _row(agent: AgentStatus) -> tuple[str, ...]:
    if agent.jobs:
        jobs = (f"{job.name} (started {format_ago(job.started, time.time())})" for job in agent.jobs)
        state = "busy: " + ", ".join(jobs)
    elif not agent.running:
        state = "stopped"
    else:
        state = "running; refcache can't tell whether it has a job" if agent.jobs is None else "idle"
    return (
        agent.name,
        agent.kind,
        agent.user,
        agent.caching,
        str(agent.path),
        state,
    )


def _as_json(agent: AgentStatus) -> dict[str, object]:
    jobs = [
        {"name": job.name, "path": job.path, "started": json_time(job.started)} for job in agent.jobs or ()
    ]
    return {
        "kind": agent.kind,
        "name": agent.name,
        "path": agent.path,
        "user": agent.user,
        "running": agent.running,
        "cached": agent.cached,
        "jobs": jobs,
        "can_tell": agent.jobs is not None,
        "problem": agent.summary if agent.problem else None,
    }
