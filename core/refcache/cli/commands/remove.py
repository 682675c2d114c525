"""`refcache remove`: remove repositories by name."""

from __future__ import annotations

from argparse import Namespace

from refcache.admin.pruning.plan import plan_removal
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.plans import carry_out, failed
from refcache.errors import BusyError, InputError
from refcache.store.config import Borrowed
from refcache.text import count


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
    survey = cache.survey()
    entries = [entry for entry in survey.entries if args.all or entry.repository in named]
    result = carry_out(
        cache, plan_removal(survey, entries, Borrowed(args.borrowed or cache.settings.borrowed)), args
    )
    if result is None or failed(result):
        return 1
    if result.spared and not args.dry_run:
        raise BusyError(
            f"Spared {count(len(result.spared), 'entry', 'entries')} ({result.spared[0].reason}).",
            "A pin needs unpin, a finished job release, and an idle workspace --borrowed detach or force.",
        )
    return 0
