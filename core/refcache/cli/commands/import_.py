"""`refcache import`: make mirrors from exported bundles."""

from __future__ import annotations

from argparse import Namespace

from refcache.cli import flags
from refcache.cli.entry_output import report
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.progress import Reporter


def add_arguments(add: Add) -> None:
    add("source", metavar="SOURCE", help="an export: a folder, an http(s) address or s3://BUCKET/PREFIX")
    flags.urls(add)
    flags.progress(add)
    flags.json(add)


def run(args: Namespace) -> int:
    with Reporter(args, results=False) as reporter:
        outcomes = open_cache(args).import_bundles(
            args.source, args.urls, on_event=reporter, cancel=args.cancel
        )
    return report(outcomes, args)
