"""`refcache job`: for an agent's hooks. Any fault is only a warning, since a failing hook fails the job."""

from __future__ import annotations

from refcache.base.errors import explain
from refcache.cli.flags import Add, Namespace
from refcache.cli.opening import open_cache
from refcache.cli.output import note
from refcache.cli.progress import Reporter


def add_arguments(add: Add) -> None:
    add("stage", choices=("start", "end"))
    add(
        "directory",
        metavar="DIR",
        nargs="?",
        help="the job's workspace, which a prune may empty once it is idle",
    )


def run(args: Namespace) -> int:
    try:
        with Reporter(args) as reporter:
            if not args.directory:
                note("warning: refcache was given no directory for this job.")
                return 0
            cache = open_cache(args)
            serve = cache.start_job if args.stage == "start" else cache.end_job
            if (pruned := serve(args.directory, on_event=reporter)) and pruned.removed:
                from refcache.cli.plans import describe_total

                note(f"refcache: {describe_total(pruned, done=True)}")
    except Exception as error:
        note(f"warning: refcache did not note the {args.stage} of this job. {explain(error)}")
    return 0
