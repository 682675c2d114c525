"""`refcache remove`: remove repositories or items by name."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

from refcache.base.errors import BusyError, InputError
from refcache.base.reasons import ItemState
from refcache.base.text import count
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.plans import carry_out, failed
from refcache.cli.progress import Reporter
from refcache.disk.choosing import find_item
from refcache.disk.item import DiskItem
from refcache.disk.plan import Item
from refcache.disk.planner import plan_by_name
from refcache.disk.rule import Rule
from refcache.store.config import Borrowed
from refcache.store.entries.entry import Entry


def add_arguments(add: Add) -> None:
    flags.urls(add)
    flags.every_repository(add)
    flags.item(add)
    flags.runner(add)
    flags.deleting(add, workspaces="also remove the idle job workspaces of these repositories")
    flags.json(add)


def run(args: Namespace) -> int:
    wanted = getattr(args, "item", [])
    if bool(args.urls or wanted) == args.all:
        raise InputError("Give the URLs to remove, --item or --all.")
    cache = open_cache(args)
    named = {repository.repository for repository in cache.find(args.urls)}
    rule = Rule(workspaces=bool(args.workspaces))
    report = cache.report(kinds=lambda kind: bool(wanted) or rule.may_take(kind), cancel=args.cancel)

    def is_named(item: DiskItem) -> bool:
        if item.kind == "workspace":
            return bool(args.workspaces and (args.all or named.intersection(item.repositories)))
        entry = item.detail
        return isinstance(entry, Entry) and not item.part_of and (args.all or entry.repository in named)

    items = (*filter(is_named, report.items), *(find_item(report, text) for text in wanted))
    with Reporter(args) as reporter:
        chosen = replace(report, items=tuple({item.key: item for item in items}.values()))
        chosen = cache.measured(chosen, again=True, on_event=reporter, cancel=args.cancel)
    borrowed = Borrowed(args.borrowed or cache.settings.borrowed)
    plan = plan_by_name(report.with_items(chosen.items), chosen.items, borrowed)
    result = carry_out(cache, plan, args)
    if result is None or failed(result):
        return 1
    if result.spared and not args.dry_run:
        first = result.spared[0]
        raise BusyError(f"Kept {count(len(result.spared), 'item')} ({first.text}).", _cure(first))
    return 0


def _cure(line: Item) -> str:
    if line.why and line.why.state is ItemState.PINNED:
        return "Unpin it first."
    if line.why and line.why.state is ItemState.IN_USE:
        return (
            "Try again when nothing uses it. For a job that was killed, run `refcache release DIR --force`."
        )
    if line.workspaces:
        return (
            "Add --borrowed detach to give those checkouts their own git objects first. "
            "Or, if they are jobs' workspaces, add --workspaces to remove all workspaces of that repository."
        )
    return ""
