"""`refcache job`: for an agent's hooks. Any fault is only a warning, since a failing hook fails the job."""

from __future__ import annotations

from pathlib import Path

from refcache.base.errors import explain_fault
from refcache.cli.flags import Add, Namespace, crash_cache_dir
from refcache.cli.opening import open_cache
from refcache.cli.output import note, print_path
from refcache.cli.progress import Reporter


def add_arguments(add: Add) -> None:
    add("stage", choices=("start", "end"))
    add(
        "directory",
        metavar="DIR",
        nargs="?",
        help="the job's workspace; after the job, `prune` and the policy may delete its files",
    )
    add(
        "--containers",
        metavar="FOLDER",
        help="cache git in containers that mount this folder, and print a folder to put first on their PATH",
    )
    add(
        "--github-path",
        metavar="FILE",
        help="with --containers: add the PATH folder to this GITHUB_PATH file, and don't print it",
    )


def run(args: Namespace) -> int:
    if not args.directory:
        note("warning: refcache was given no directory for this job.")
        return 0
    try:
        _start_or_end(args)
    except Exception as error:
        note(f"warning: refcache did not record the {args.stage} of this job. {_explain(error, args)}")
    try:
        if args.stage == "start" and args.containers:
            _serve_containers(args)
    except Exception as error:
        note(f"warning: Git in this job's containers goes without the cache. {_explain(error, args)}")
    return 0


def _explain(error: Exception, args: Namespace) -> str:
    return explain_fault(error, f"`refcache job {args.stage}`", crash_cache_dir(args))


def _start_or_end(args: Namespace) -> None:
    if args.stage == "end":
        from refcache.intercept.containers.lifetime import end_listener

        end_listener(args.directory)
    with Reporter(args) as reporter:
        cache = open_cache(args)
        serve = cache.start_job if args.stage == "start" else cache.end_job
        try:
            pruned = serve(args.directory, on_event=reporter)
        finally:
            if args.stage == "start":
                from refcache.api.jobs import leave_watcher
                from refcache.store.directory import Store

                leave_watcher(Store(cache.path), Path(args.directory).resolve())
        if pruned and pruned.removed:
            from refcache.cli.plans import describe_total

            note(f"refcache: {describe_total(pruned, done=True)}")


def _serve_containers(args: Namespace) -> None:
    from refcache.git.environment import SHIM_FOLDER
    from refcache.intercept.containers.lifetime import start_listener

    folder = Path(args.containers).absolute()
    if args.github_path:
        from refcache.agents.github.containers import serve_job

        serve_job(open_cache(args).path, args.directory, folder, args.github_path)
    else:
        # Print this first, in case the rest fails. The hook puts our output on PATH, where an empty entry
        # means the current folder.
        print_path(folder / SHIM_FOLDER)
        start_listener(open_cache(args).path, args.directory, folder)
