"""The commands that delete, or guard against it: prune, remove, clean, pin and unpin."""

from __future__ import annotations

import sys
from argparse import Namespace
from contextlib import redirect_stdout

from refcache.admin.pruning.plan import FAILED, Item, Plan, Rule, plan_prune, plan_removal
from refcache.cache import Cache
from refcache.cli.looking import entry_label
from refcache.cli.opening import open_cache
from refcache.cli.output import note, print_json, print_line, print_table
from refcache.cli.progress import Reporter
from refcache.errors import BusyError, InputError
from refcache.store.config import Borrowed, FreeSpace
from refcache.text import count
from refcache.units import format_size, parse_age, parse_size


def _typed_rule(args: Namespace, borrowed: Borrowed) -> Rule:
    return Rule(
        older_than=None if args.older_than is None else parse_age(args.older_than),
        max_size=None if args.max_size is None else parse_size(args.max_size),
        min_free=None if args.min_free is None else FreeSpace.parse(args.min_free),
        free_up=None if args.free_up is None else parse_size(args.free_up),
        unreferenced=args.unreferenced,
        borrowed=borrowed,
    )


def prune(args: Namespace) -> int:
    cache = open_cache(args)
    settings = cache.settings
    borrowed = Borrowed(args.borrowed or settings.borrowed)
    rule = _typed_rule(args, borrowed)
    survey = cache.survey()
    if rule.is_empty and (rule := Rule.of(settings, borrowed)).is_empty:
        note("No rule was given and no policy is saved, so only leftovers go. See `refcache prune --help`.")
    result = _carry_out(cache, plan_prune(survey, rule), args)
    return 1 if result is None or _failed(result) else 0


def remove(args: Namespace) -> int:
    if bool(args.urls) == args.all:
        raise InputError("Give the URLs to remove, or --all.")
    cache = open_cache(args)
    named = {repository.repository for repository in cache.find(args.urls)}
    survey = cache.survey()
    entries = [entry for entry in survey.entries if args.all or entry.repository in named]
    result = _carry_out(
        cache, plan_removal(survey, entries, Borrowed(args.borrowed or cache.settings.borrowed)), args
    )
    if result is None or _failed(result):
        return 1
    if result.spared and not args.dry_run:
        raise BusyError(
            f"Spared {count(len(result.spared), 'entry', 'entries')} ({result.spared[0].reason}).",
            "A pin needs unpin, a finished job release, and an idle workspace --borrowed detach or force.",
        )
    return 0


def clean(args: Namespace) -> int:
    if not args.urls and not args.all:
        return prune(args)
    if not _typed_rule(args, Borrowed.KEEP).is_empty:
        raise InputError("A rule can't be combined with a URL or --all.")
    return remove(args)


def pin(args: Namespace) -> int:
    cache, pinned = open_cache(args), args.command == "pin"
    repositories = cache.find(args.urls)
    for repository in repositories:
        cache.pin(repository, pinned=pinned)
        if not args.json:
            print_line(f"{'Pinned' if pinned else 'Unpinned'} {repository.url}")
    if args.json:
        print_json([{"url": repository.url, "pinned": pinned} for repository in repositories])
    return 0


def _failed(result: Plan) -> bool:
    return any(item.reason.startswith(FAILED) for item in result.spared)


def _carry_out(cache: Cache, plan: Plan, args: Namespace) -> Plan | None:
    """Returns None if the user said no."""
    asked = bool(plan.removed) and not args.dry_run and not args.yes
    if asked and not _confirm(plan):
        note("Nothing was removed.")
        return None
    if not args.dry_run:
        with Reporter(args) as reporter:
            result = cache.apply(plan, on_event=reporter, cancel=args.cancel)
        asked, plan = asked and result.spared == plan.spared, result
    if args.json:
        print_json(plan_json(plan, dry_run=args.dry_run))
    elif asked:
        print_line(describe_total(plan, done=True))
    else:
        _print_plan(plan, done=not args.dry_run)
    return plan


def _confirm(plan: Plan) -> bool:
    if not sys.stdin or not sys.stdin.isatty():
        raise InputError(
            "There is no terminal to ask on.", "Add --yes to remove, or --dry-run to see the plan."
        )
    with redirect_stdout(sys.stderr):
        _print_plan(plan, done=False)
        print("Remove? [y/N] ", end="", flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def _print_plan(plan: Plan, *, done: bool) -> None:
    effect = {Borrowed.DETACH: "detaches", Borrowed.FORCE: "breaks until their next checkout"}.get(
        plan.borrowed
    )

    def row(item: Item, goes: bool) -> tuple[str, ...]:
        affected = f"; {effect}: {', '.join(map(str, item.workspaces))}" if goes and item.workspaces else ""
        label = entry_label(item.entry) if item.entry else item.name
        return format_size(item.size_bytes), item.kind, label, item.reason + affected

    for title, items, goes in (
        ("Removed" if done else "To remove", plan.removed, True),
        ("Spared", plan.spared, False),
    ):
        if items:
            print(f"{title}:")
            print_table([row(item, goes) for item in items], right=[0], indent="  ")
    print_line(describe_total(plan, done=done))
    if plan.shortfall:
        sys.stdout.flush()
        note(f"warning: {plan.shortfall}")


def describe_total(plan: Plan, *, done: bool) -> str:
    if not plan.removed:
        return "Nothing was removed." if done else "Nothing to remove."
    items, freed = count(len(plan.removed), "item"), format_size(plan.freed_bytes)
    summary = f"Removed {items} and freed {freed}" if done else f"Removing {items} frees {freed}"
    linked = sum(item.size_bytes for item in plan.removed) - plan.freed_bytes
    summary += f" ({format_size(linked)} more stays with workspaces)" if linked > 0 else ""
    return f"{summary}. The cache {'holds' if done else 'would hold'} {format_size(plan.remaining_bytes)}."


def plan_json(plan: Plan, *, dry_run: bool) -> dict[str, object]:
    def item_json(item: Item) -> dict[str, object]:
        return {
            "kind": item.kind,
            "url": item.entry and item.entry.url,
            "path": f"{plan.root}/{item.name}",
            "size_bytes": item.size_bytes,
            "freed_bytes": item.freed_bytes,
            "reason": item.reason,
            "borrowers": item.workspaces,
        }

    return {
        "dry_run": dry_run,
        "removed": [item_json(item) for item in plan.removed],
        "spared": [item_json(item) for item in plan.spared],
        "freed_bytes": plan.freed_bytes,
        "remaining_bytes": plan.remaining_bytes,
        "shortfall": plan.shortfall,
    }
