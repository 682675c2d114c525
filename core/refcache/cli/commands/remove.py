"""`refcache remove`: remove repositories by name."""

from __future__ import annotations

from argparse import Namespace

from refcache.base.errors import BusyError, InputError
from refcache.base.text import count
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.plans import carry_out, failed
from refcache.cli.progress import Reporter
from refcache.disk.planner import plan_removal
from refcache.store.config import Borrowed


def add_arguments(add: Add) -> None:
    flags.urls(add)
    flags.every_repository(add)
    flags.deleting(add)
    flags.json(add)


def run(args: Namespace) -> int:
    if bool(args.urls) == args.all:
        raise InputError("Give the URLs to remove, or --all.")
    cache = open_cache(args)
    named = {repository.repository for repository in cache.find(args.urls)}
    with Reporter(args) as reporter:
        survey = cache.survey(measure=bool(args.workspaces), on_event=reporter, cancel=args.cancel)
    entries = [entry for entry in survey.entries if args.all or entry.repository in named]
    workspaces = [
        found
        for found in survey.workspaces
        if args.workspaces
        and found.identity
        and not found.own
        and (args.all or named & {*found.repositories})
    ]
    plan = plan_removal(survey, entries, Borrowed(args.borrowed or cache.settings.borrowed), workspaces)
    result = carry_out(cache, plan, args)
    if result is None or failed(result):
        return 1
    if result.spared and not args.dry_run:
        raise BusyError(
            f"Spared {count(len(result.spared), 'item')} ({result.spared[0].reason}).",
            "A pin needs unpin, a finished job release, and an idle workspace --workspaces or --borrowed.",
        )
    return 0
