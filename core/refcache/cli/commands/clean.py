"""`refcache clean`: prune, or with a URL or --all, remove."""

from __future__ import annotations

from argparse import Namespace

from refcache.base.errors import InputError
from refcache.cli import flags
from refcache.cli.commands import prune, remove
from refcache.cli.flags import Add
from refcache.store.config import Borrowed


def add_arguments(add: Add) -> None:
    flags.urls(add)
    flags.every_repository(add)
    prune.add_rule(add)
    flags.deleting(add)
    flags.runner(add)
    flags.json(add)


def run(args: Namespace) -> int:
    if not args.urls and not args.all:
        return prune.run(args)
    if not prune.typed_rule(args, Borrowed.KEEP).is_empty or args.include or args.exclude or args.disk:
        raise InputError("A rule can't be combined with a URL or --all.")
    return remove.run(args)
