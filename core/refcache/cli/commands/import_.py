"""`refcache import`: make mirrors from exported bundles."""

from __future__ import annotations

from argparse import Namespace

from refcache.base.errors import InputError
from refcache.cli import flags
from refcache.cli.entry_output import report
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.progress import Reporter


def add_arguments(add: Add) -> None:
    add(
        "source",
        metavar="SOURCE",
        nargs="?",
        help="an export: a folder, an http(s) address or s3://BUCKET/PREFIX (default: the setting seed)",
    )
    flags.urls(add)
    flags.progress(add)
    flags.json(add)


def run(args: Namespace) -> int:
    cache = open_cache(args)
    source = cache.settings.seed if args.source is None else args.source
    if args.source is None and not source:
        raise InputError("No export was given.", "Give its address, or put that in the setting seed.")
    with Reporter(args, results=False) as reporter:
        outcomes = cache.import_bundles(source, args.urls, on_event=reporter, cancel=args.cancel)
    return report(outcomes, args)
