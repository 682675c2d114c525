"""`refcache pin`: keep repositories from removal."""

from __future__ import annotations

from argparse import Namespace

from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import print_json, print_line


def add_arguments(add: Add) -> None:
    add("urls", metavar="URL", nargs="+")
    flags.json(add)


def run(args: Namespace) -> int:
    return set_pinned(args, pinned=True)


def set_pinned(args: Namespace, *, pinned: bool) -> int:
    cache = open_cache(args)
    repositories = cache.find(args.urls)
    for repository in repositories:
        cache.pin(repository, pinned=pinned)
        if not args.json:
            print_line(f"{'Pinned' if pinned else 'Unpinned'} {repository.url}")
    if args.json:
        print_json([{"url": repository.url, "pinned": pinned} for repository in repositories])
    return 0
