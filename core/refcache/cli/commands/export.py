"""`refcache export`: write mirrors to a folder or a bucket as git bundles."""

from __future__ import annotations

from argparse import Namespace

from refcache.cli import flags
from refcache.cli.entry_output import named_entries, report
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.progress import Reporter


def add_arguments(add: Add) -> None:
    add("directory", metavar="DIR|s3://BUCKET/PREFIX")
    flags.urls(add)
    add(
        "--force",
        action="store_true",
        help="export a mirror even if the export has the same or newer commits",
    )
    flags.progress(add)
    flags.json(add)


def run(args: Namespace) -> int:
    cache = open_cache(args)
    with Reporter(args, results=False) as reporter:
        outcomes = cache.export_bundles(
            args.directory,
            named_entries(cache, args),
            force=args.force,
            on_event=reporter,
            cancel=args.cancel,
        )
    return report(outcomes, args)
