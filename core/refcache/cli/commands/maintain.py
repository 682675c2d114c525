"""`refcache maintain`: repack mirrors safely."""

from __future__ import annotations

from argparse import Namespace

from refcache.cli import flags
from refcache.cli.entry_output import named_entries, report
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.progress import Reporter


def add_arguments(add: Add) -> None:
    flags.urls(add)
    flags.progress(add)
    flags.json(add)


def run(args: Namespace) -> int:
    cache = open_cache(args)
    with Reporter(args, results=False) as reporter:
        outcomes = cache.maintain(named_entries(cache, args), on_event=reporter, cancel=args.cancel)
    return report(outcomes, args)
