"""`refcache workspaces`: list the directories that were checked out into."""

from __future__ import annotations

import time
from argparse import Namespace

from refcache.base.units import format_ago
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import json_time, note_age_of_sizes, note_if_absent, print_json, print_table
from refcache.cli.progress import Reporter
from refcache.disk.workspaces.workspace import Workspace
from refcache.formatting import format_size


def add_arguments(add: Add) -> None:
    add(
        "--measure",
        action="store_true",
        help="measure every workspace again, instead of using its recorded size",
    )
    flags.runner(add)
    flags.json(add)


def run(args: Namespace) -> int:
    cache = open_cache(args)
    with Reporter(args) as reporter:
        workspaces = cache.workspaces(measure=args.measure, on_event=reporter, cancel=args.cancel)
    if args.json:
        print_json([_as_json(workspace) for workspace in workspaces])
    elif not workspaces:
        note_if_absent(cache.path, "No workspace was found. Name a runner with --runner DIR.")
    else:
        header = ("SIZE", "LAST USED", "STATE", "WORKSPACE", "LAST JOB", "STAYS BECAUSE")
        print_table([header, *map(_as_row, workspaces)], right=[0])
        note_age_of_sizes((workspace.measured_at for workspace in workspaces), "workspaces")
    return 0


def _as_row(workspace: Workspace) -> tuple[str, ...]:
    return (
        format_size(workspace.size_bytes) if workspace.identity else "?",
        format_ago(workspace.last_accessed, time.time()),
        workspace.state,
        workspace.name,
        workspace.job,
        workspace.obstacle or "",
    )


def _as_json(workspace: Workspace) -> dict[str, object]:
    return {
        "path": workspace.path,
        "size_bytes": workspace.size_bytes,
        "last_accessed": json_time(workspace.last_accessed),
        "measured_at": json_time(workspace.measured_at or None),
        "state": workspace.state,
        "removable": workspace.removable,
        "reason": workspace.obstacle,
        "repositories": workspace.urls,
        "job": workspace.job,
        "host": workspace.host,
        "build_output_bytes": workspace.build_output_bytes,
    }
