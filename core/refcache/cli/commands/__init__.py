"""The commands. Each is a module with `add_arguments(add)` and `run(args)`, and a line here.

Only the chosen one is imported, since start-up is most of a cache hit.
"""

from __future__ import annotations

from typing import NamedTuple


class Command(NamedTuple):
    module: str
    summary: str


def _command(module: str, summary: str) -> Command:
    return Command(f"{__name__}.{module}", summary)


COMMANDS = {
    "checkout": _command("checkout", "check a repository out through the cache"),
    "release": _command("release", "after a job: drop its credentials and lease, enforce the policy"),
    "snapshot": _command("snapshot", "print the path of one commit's files"),
    "warm": _command("warm", "make or refresh mirrors"),
    "list": _command("list", "list the entries"),
    "show": _command("show", "show a repository's mirror, snapshots and borrowers"),
    "stats": _command("stats", "show sizes and hit counts"),
    "prune": _command("prune", "remove entries by a rule, or by the saved policy"),
    "remove": _command("remove", "remove repositories by name"),
    "clean": _command("clean", "prune, or with a URL or --all, remove"),
    "pin": _command("pin", "keep repositories from removal"),
    "unpin": _command("unpin", "allow their removal again"),
    "maintain": _command("maintain", "repack mirrors safely"),
    "doctor": _command("doctor", "find, and mend, damage and leftovers"),
    "metrics": _command("metrics", "print Prometheus metrics"),
    "export": _command("export", "write mirrors to a folder as git bundles"),
    "import": _command("import_", "make mirrors from exported bundles"),
    "completion": _command("completion", "print a shell completion script"),
    "action": _command("action", "run as the GitHub Action (its entry files call this)"),
}
