"""Showing a plan, asking about it and carrying it out."""

from __future__ import annotations

import json
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from dataclasses import replace

from refcache.api.cache import Cache
from refcache.base.errors import InputError
from refcache.base.reasons import Reason
from refcache.base.system.files import read_text_file
from refcache.base.text import count
from refcache.base.units import format_size
from refcache.cli.entry_output import entry_label
from refcache.cli.output import json_time, note, note_age_of_sizes, print_json, print_line, print_table
from refcache.cli.progress import Reporter
from refcache.disk.kinds import KINDS
from refcache.disk.plan import Item, Plan
from refcache.store.config import Borrowed

_NOT_AGREED = Reason.kept("not in the agreed plan")


def failed(result: Plan) -> bool:
    return any(item.failed for item in result.spared)


def carry_out(cache: Cache, plan: Plan, args: Namespace, *, replan: bool = False) -> Plan | None:
    """Ask if needed, apply the plan unless this is a dry run, and print it. None if the user said no."""
    asked = bool(plan.removed) and not args.dry_run and not args.yes
    if asked and not _confirm(plan, replan):
        note("Nothing was removed.")
        return None
    if not args.dry_run:
        with Reporter(args) as reporter:
            result = cache.apply(plan, replan=replan, on_event=reporter, cancel=args.cancel)
        asked, plan = asked and _names(result) == _names(plan), result
    if args.json:
        print_json(plan_json(plan, dry_run=args.dry_run))
    elif asked:
        _print_outcome(plan, done=True)
    else:
        _print_plan(plan, done=not args.dry_run)
    return plan


def _names(plan: Plan) -> list[str]:
    return [item.name for item in plan.removed]


def _confirm(plan: Plan, replan: bool) -> bool:
    if not sys.stdin or not sys.stdin.isatty():
        raise InputError(
            "There is no terminal, so refcache can't ask you first.",
            "Add --yes to remove, or --dry-run to see the plan.",
        )
    with redirect_stdout(sys.stderr):
        _print_plan(plan, done=False)
        if replan and any(item.goal for item in plan.removed):
            print("If a job starts to use one of these first, another item is removed in its place.")
        if plan.by_name:
            costs = (line.subject.cost or KINDS[line.subject.kind].cost for line in plan.removed)
            for cost in dict.fromkeys(costs):
                print_line(cost)
        print("Remove? [y/N] ", end="", flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def _print_plan(plan: Plan, *, done: bool) -> None:
    effect = {
        Borrowed.DETACH: "detaches",
        Borrowed.FORCE: "git fails in these until their next checkout",
    }.get(plan.borrowed)

    def row(item: Item, goes: bool) -> tuple[str, ...]:
        affected = f"; {effect}: {', '.join(map(str, item.workspaces))}" if goes and item.workspaces else ""
        label = item.name if item.leftover else item.subject.name
        if item.entry:
            label = entry_label(item.entry)
        size = format_size(item.size_bytes) if item.subject.measured or item.size_bytes else "?"
        return size, item.subject.kind, label, item.text + affected

    for title, items, goes in (
        ("Removed" if done else "To remove", plan.removed, True),
        ("Kept", plan.spared, False),
    ):
        if items:
            print(f"{title}:")
            print_table([row(item, goes) for item in items], right=[0], indent="  ")
    _print_outcome(plan, done=done)


def _print_outcome(plan: Plan, *, done: bool) -> None:
    print_line(describe_total(plan, done=done))
    if plan.sudo_bytes:
        print_line(what_sudo_adds(plan.sudo_bytes))
    if not done:
        note_age_of_sizes(item.subject.measured_at for item in plan.removed)
    if plan.shortfall:
        sys.stdout.flush()
        note(f"warning: {plan.shortfall}")


def what_sudo_adds(size: int) -> str:
    # Plain `sudo refcache` finds no command after an install with pipx, since sudo has its own PATH.
    how = 'sudo "$(command -v refcache)" prune ...'
    return (
        f"sudo would free {format_size(size)} more, in another user's files, such as containers leave: {how}"
    )


def describe_total(plan: Plan, *, done: bool) -> str:
    if not plan.removed:
        return "Nothing was removed." if done else "Nothing to remove."
    items, freed = count(len(plan.removed), "item"), format_size(plan.freed_bytes)
    is_estimate = any(item.subject.estimated for item in plan.removed)
    if done:
        summary = f"Removed {items} and freed {freed}"
    else:
        summary = f"Removing {items} frees {'about ' if is_estimate else ''}{freed}"
    size = sum(item.size_bytes for item in plan.removed)
    kept = size - plan.freed_bytes - plan.sudo_bytes
    # A small difference is not worth a remark: an emptied workspace leaves a few empty folders.
    if not is_estimate and kept > max(size // 20, 20_000 * len(plan.removed)):
        summary += (
            f". That is {format_size(kept)} less than their size, since some files are hard links, "
            "share their blocks, are compressed or belong to another user"
        )
    if plan.remaining_bytes == plan.cache_bytes:
        return f"{summary}."
    return f"{summary}. The cache {'holds' if done else 'would hold'} {format_size(plan.remaining_bytes)}."


def kept_within(plan: Plan, earlier_plan_file: str) -> Plan:
    """Limit a plan to the items of an earlier one that someone agreed to.

    The same rule may take more by now.
    """
    try:
        agreed = {
            (item["kind"], item["path"]) for item in json.loads(read_text_file(earlier_plan_file))["removed"]
        }
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{earlier_plan_file} is not the output of `prune --dry-run --json`.") from None
    going: list[Item] = []
    new: list[Item] = []
    for item in plan.removed:
        (going if (str(item.kind), plan.path_of(item)) in agreed else new).append(item)
    spared = (replace(item, freed_bytes=0, reason=str(_NOT_AGREED), why=_NOT_AGREED) for item in new)
    more = count(len(new), "more item")
    unmet = f"The rule would now remove {more} than the agreed plan lists." if new else None
    return replace(
        plan, removed=tuple(going), spared=(*plan.spared, *spared), shortfall=plan.shortfall or unmet
    )


def plan_json(plan: Plan, *, dry_run: bool) -> dict[str, object]:
    def item_json(item: Item) -> dict[str, object]:
        return {
            "kind": item.kind,
            "url": next(iter(item.workspace.urls), None) if item.workspace else item.entry and item.entry.url,
            "path": plan.path_of(item),
            "size_bytes": item.size_bytes,
            "freed_bytes": item.freed_bytes,
            "reason": item.reason,
            "borrowers": item.workspaces,
            "text": item.text,
            "name": item.subject.name,
            "disk": item.subject.disk,
            "last_accessed": json_time(item.subject.last_accessed or None),
        }

    return {
        "dry_run": dry_run,
        "removed": [item_json(item) for item in plan.removed],
        "spared": [item_json(item) for item in plan.spared],
        "freed_bytes": plan.freed_bytes,
        "remaining_bytes": plan.remaining_bytes,
        "shortfall": plan.shortfall,
        "warnings": plan.warnings,
        "sudo_bytes": plan.sudo_bytes,
    }
