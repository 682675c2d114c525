"""`refcache upkeep`: enforce the policy and repack mirrors once, or keep running as the watcher."""

from __future__ import annotations

import os
import sys
from argparse import Namespace

from refcache.base.errors import InputError
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import note, print_json, print_line
from refcache.store.directory import Store


def add_arguments(add: Add) -> None:
    add(
        "--watch",
        action="store_true",
        help="keep running, and free space as soon as a disk has less than min-free",
    )
    flags.json(add)


def run(args: Namespace) -> int:
    if args.watch and args.json:
        raise InputError("--watch prints a log, and has no JSON form.")
    return _watch(args) if args.watch else _do_one_round(args)


def _do_one_round(args: Namespace) -> int:
    from refcache.cli.plans import describe_total, failed, plan_json
    from refcache.cli.progress import Reporter

    cache = open_cache(args)
    with Reporter(args, results=False) as reporter:
        pruned = cache.upkeep(on_event=reporter, cancel=args.cancel)
    if not cache.settings.has_policy:
        note("No policy is saved, so only leftovers are removed. `refcache config min-free 10%` sets one.")
    if args.json:
        print_json({"pruned": pruned and plan_json(pruned, dry_run=False)})
    else:
        print_line(
            describe_total(pruned, done=True) if pruned else "Another process is enforcing the policy."
        )
    return 1 if pruned and failed(pruned) else 0


def _watch(args: Namespace) -> int:
    from refcache.store.watchers import WatcherRecord, already_watched, running_watcher

    store = Store(open_cache(args).path)
    store.check_format()
    # Cron runs this every minute and a watcher usually runs already, so check that before importing more.
    running = running_watcher(store)
    if running and not WatcherRecord.ours(for_a_job=False).outranks(running):
        note(already_watched(store, running))
        return 0
    from refcache.api.upkeep.service import command_line_by_python, watcher_arguments
    from refcache.api.upkeep.watcher import Watcher

    # Leave the current folder. If that is a workspace, the watcher itself would keep it from being removed.
    os.chdir("/")
    try:
        was_upgraded = Watcher(store).run()
    except KeyboardInterrupt:
        return 0
    if was_upgraded:
        os.execv(sys.executable, [*command_line_by_python(), *watcher_arguments(store)])
    return 0
