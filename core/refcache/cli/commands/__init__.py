"""The commands. Each is a module with `add_arguments(add)` and `run(args)`, and a line here.

Only the command that is run gets imported, since start-up is most of the time that a cache hit takes.
"""

from __future__ import annotations

from refcache.base.lean_typing import NamedTuple

JOBS, LOOKING, PRUNING, UPKEEP = "in a job", "looking", "freeing space", "upkeep and set-up"
GROUPS = (LOOKING, PRUNING, UPKEEP, JOBS)


class Command(NamedTuple):
    module: str
    summary: str
    group: str = LOOKING


def _command(module: str, summary: str, group: str = UPKEEP) -> Command:
    return Command(f"{__name__}.{module}", summary, group)


COMMANDS = {
    "checkout": _command("checkout", "check a repository out through the cache", JOBS),
    "release": _command("release", "after a job: drop its credentials, enforce the policy", JOBS),
    "snapshot": _command("snapshot", "print the path of one commit's files", JOBS),
    "job": _command("job", "for an agent's hooks: say that a job starts or ends", JOBS),
    "setup": _command("setup", "send a CI agent's fetches through the cache", UPKEEP),
    "env": _command("env", "print what does so for any other agent or a shell", UPKEEP),
    "warm": _command("warm", "make or refresh mirrors", UPKEEP),
    "disk": _command("disk", "show what fills each disk, and what can go", LOOKING),
    "agents": _command("agents", "list the programs that run jobs here, and their jobs", LOOKING),
    "list": _command("list", "list the entries", LOOKING),
    "workspaces": _command("workspaces", "list the directories that were checked out into", LOOKING),
    "show": _command("show", "show a repository's mirror, snapshots and workspaces", LOOKING),
    "stats": _command("stats", "show what takes the disk, and what the cache saves", LOOKING),
    "log": _command("log", "show what any process did, and why it was slow or failed", LOOKING),
    "hosts": _command("hosts", "ask other machines over ssh how full their disks are", LOOKING),
    "prune": _command("prune", "free a disk by a rule, or by the saved policy", PRUNING),
    "remove": _command("remove", "remove repositories or items by name", PRUNING),
    "clean": _command("clean", "prune, or with a URL or --all, remove", PRUNING),
    "pin": _command("pin", "keep repositories or items from removal", PRUNING),
    "unpin": _command("unpin", "allow their removal again", PRUNING),
    "upkeep": _command("upkeep", "enforce the policy once, or watch the disks", PRUNING),
    "config": _command("config", "show the settings, or change one", UPKEEP),
    "maintain": _command("maintain", "keep mirrors small and quick", UPKEEP),
    "doctor": _command("doctor", "find, and repair, damage and leftovers", UPKEEP),
    "metrics": _command("metrics", "print Prometheus metrics", LOOKING),
    "export": _command("export", "write mirrors to a folder or S3 as git bundles", UPKEEP),
    "import": _command("import_", "make mirrors from exported bundles", UPKEEP),
    "completion": _command("completion", "print a shell completion script", UPKEEP),
    "action": _command("action", "run as the GitHub Action (its entry files call this)", JOBS),
}
