"""`refcache snapshot`: print the path of one commit's files."""

from __future__ import annotations

from refcache.cli import flags
from refcache.cli.flags import Add, Namespace
from refcache.cli.opening import open_cache
from refcache.cli.output import print_json, print_path
from refcache.cli.progress import Reporter


def add_arguments(add: Add) -> None:
    add("url", metavar="URL")
    add("--ref", help="branch, tag, full SHA or refs/... (default: the default branch)")
    add("--subdirectory", metavar="PATH", help="print the path of this folder of the snapshot")
    add("--for", dest="borrower", metavar="DIR", help="keep the snapshot for as long as DIR exists")
    flags.remote_access(add)
    flags.progress(add)
    flags.json(add)


def run(args: Namespace) -> int:
    with Reporter(args) as reporter:
        result = open_cache(args).snapshot(
            args.url,
            ref=args.ref,
            subdirectory=args.subdirectory,
            borrower=args.borrower,
            on_event=reporter,
            cancel=args.cancel,
        )
    if args.json:
        print_json(result._asdict())
    else:
        print_path(result.path)
    return 0
