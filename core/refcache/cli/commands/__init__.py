"""The commands. Each is a module with `add_arguments(add)` and `run(args)`, and a line here.

Only the command that is run gets imported, since start-up is most of the time that a cache hit takes.
"""

from __future__ import annotations

from refcache.base.lean_typing import NamedTuple

JOBS, LOOKING, PRUNING, UPKEEP = "in a job", "looking", "freeing space", "set-up and maintenance"
GROUPS = (LOOKING, PRUNING, UPKEEP, JOBS)


class Command(NamedTuple):
    module: str
    summary: str
    group: str = LOOKING


def _command(module: str, summary: str, group: str = UPKEEP) -> Command:
    return Command(f"{__name__}.{module}", summary, group)


COMMANDS = {
    "checkout": _command("checkout", "check a repository out through the cache", JOBS),
    "release": _command(
        "release", "run after the job that used `checkout`: log git out, and enforce the policy", JOBS
    ),
    "snapshot": _command("snapshot", "print the path of a folder with one commit's files", JOBS),
    "job": _command("job", "tell refcache that a job starts or ends, from an agent's hooks", JOBS),
    "setup": _command("setup", "make a CI agent's jobs fetch through the cache", UPKEEP),
    "env": _command(
        "env", "print the variables that make git use the cache, for an agent that setup doesn't know", UPKEEP
    ),
    "warm": _command("warm", "download repositories into the cache, or update them", UPKEEP),
    "disk": _command("disk", "show what fills each disk, and what can be removed", LOOKING),
    "agents": _command("agents", "list the CI agents on this machine, and their running jobs", LOOKING),
    "list": _command("list", "list the mirrors and snapshots in the git cache", LOOKING),
    "workspaces": _command("workspaces", "list the folders that jobs build in", LOOKING),
    "show": _command("show", "show a repository's mirror, snapshots and workspaces", LOOKING),
    "stats": _command("stats", "show the cache's size, its hits and the downloads that it saved", LOOKING),
    "log": _command(
        "log", "show the history of fetches, jobs and removals, and why any was slow or failed", LOOKING
    ),
    "hosts": _command("hosts", "ask other machines over ssh how full their disks are", LOOKING),
    "prune": _command("prune", "free space: remove what jobs can download or build again", PRUNING),
    "remove": _command("remove", "remove the repositories or other items that you name", PRUNING),
    "clean": _command("clean", "run remove if you give URLs or --all, and prune otherwise", PRUNING),
    "pin": _command("pin", "protect repositories or other items from removal", PRUNING),
    "unpin": _command("unpin", "allow the removal of pinned repositories or items again", PRUNING),
    "upkeep": _command(
        "upkeep", "enforce the policy (the saved rule for freeing space) once, or keep watching", PRUNING
    ),
    "config": _command("config", "show the settings, or change one", UPKEEP),
    "maintain": _command("maintain", "repack mirrors, so that they stay small and quick", UPKEEP),
    "doctor": _command("doctor", "check the set-up and the cache, and repair damage", UPKEEP),
    "metrics": _command("metrics", "print Prometheus metrics", LOOKING),
    "export": _command("export", "write mirrors to a folder or S3 as git bundles", UPKEEP),
    "import": _command("import_", "make mirrors from exported bundles", UPKEEP),
    "completion": _command("completion", "print a shell completion script", UPKEEP),
    "action": _command("action", "run as the GitHub Action (only the Action itself calls this)", JOBS),
}
