"""`refcache pin`: keep repositories or items from removal."""

from __future__ import annotations

from argparse import Namespace

from refcache.base.errors import InputError
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import print_json, print_line
from refcache.disk.choosing import find_item


def add_arguments(add: Add) -> None:
    flags.urls(add)
    flags.item(add)
    flags.runner(add)
    flags.json(add)


def run(args: Namespace) -> int:
    return set_pinned(args, pinned=True)


def set_pinned(args: Namespace, *, pinned: bool) -> int:
    if not (args.urls or args.item):
        raise InputError("Give the URLs of repositories, or --item.")
    cache = open_cache(args)
    repositories = cache.find(args.urls)
    report = cache.report(kinds=lambda kind: bool(args.item), cancel=args.cancel)
    items = [find_item(report, text) for text in args.item]
    for repository in repositories:
        cache.pin(repository, pinned=pinned)
    for item in items:
        cache.pin_item(item, pinned=pinned)
    if args.json:
        of_items = [{"url": None, "pinned": pinned, "name": item.name, "path": item.path} for item in items]
        print_json([*({"url": repository.url, "pinned": pinned} for repository in repositories), *of_items])
    else:
        for name in (*(repository.url for repository in repositories), *(item.name for item in items)):
            print_line(f"{'Pinned' if pinned else 'Unpinned'} {name}")
    return 0
