"""`refcache disk`: show what fills each disk, and what can go."""

from __future__ import annotations

import shlex
from argparse import Namespace
from collections.abc import Sequence

from refcache.base.text import count
from refcache.base.units import format_ago, parse_age, percent_full
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import json_time, note, note_age_of_sizes, print_json, print_line, print_table
from refcache.cli.plans import what_sudo_adds
from refcache.cli.progress import Reporter
from refcache.disk.disks import Disk
from refcache.disk.item import DiskItem
from refcache.disk.planner import plan_by_rule
from refcache.disk.report import DiskReport
from refcache.disk.rule import ALL, Rule
from refcache.disk.trend import Growth, Trend
from refcache.formatting import format_size, format_span

_MOST_ROWS = 50


def add_arguments(add: Add) -> None:
    add("--measure", action="store_true", help="measure every item again, instead of using its recorded size")
    add("--all", action="store_true", help=f"list every item, not only the {_MOST_ROWS} largest of each disk")
    add("--since", metavar="AGE", help="show what grew in the last AGE, such as 1d, and sort by that")
    add("--other", action="store_true", help="also search each disk for the largest other files (slow)")
    flags.runner(add)
    flags.json(add)


def run(args: Namespace) -> int:
    cache, age = open_cache(args), None if args.since is None else parse_age(args.since)
    with Reporter(args) as reporter:
        report = cache.report(cancel=args.cancel)
        if args.other:
            report = cache.with_other_files(report, cancel=args.cancel)
        trend = cache.trend()
        report = cache.measured(report, again=args.measure, on_event=reporter, cancel=args.cancel)
    growth = None if age is None else trend.growth(report, report.now - age)
    grew = growth.items if growth else {}
    items = sorted(report.items, key=lambda item: (-grew.get(item.key, 0), -item.own_bytes, item.key))
    disks = sorted(report.disks, key=lambda disk: -disk.fullness)
    if growth:
        disks.sort(key=lambda disk: -growth.disks.get(disk.path, 0))
    if args.json:
        print_json(
            {
                "disks": [_disk_json(disk, report, trend, growth) for disk in disks],
                "items": [_item_json(item) | _growth_json(item, growth) for item in items],
                "problems": report.problems,
            }
        )
    else:
        for disk in disks:
            print_line(_headline(disk, trend.full_in(disk, report.now), growth))
            _print_items(disk, [item for item in items if item.disk == disk.path], report, growth, args)
        note_age_of_sizes(item.measured_at for item in items)
        if growth and growth.items_since:
            note(f"Items are compared with their sizes {format_ago(growth.items_since, report.now)}.")
        elif growth:
            note(
                "No item's size was recorded that long ago. The watcher, upkeep, the UI and disk record them."
            )
    for problem in report.problems:
        note(problem)
    has_workspaces = any(item.kind == "workspace" for item in items)
    if not (args.json or has_workspaces or cache.agents()):
        note(
            "No CI agent was found. Name its folder with --runner DIR, or its workspaces with workspace-dirs."
        )
    return 0


def _headline(disk: Disk, full_in: float | None, growth: Growth | None) -> str:
    parts = [f"{disk.path}  {percent_full(disk.fullness)}% full: {format_size(disk.used_bytes)} used"]
    parts.append(f"{format_size(disk.free_bytes)} free")
    if (reserved := disk.total_bytes - disk.used_bytes - disk.free_bytes) >= disk.total_bytes // 100:
        parts.append(f"{format_size(reserved)} reserved for root")
    if disk.may_lack_inodes:
        parts.append(f"{disk.free_inodes:,} inodes free")
    if growth and disk.path in growth.disks:
        parts.append(f"grew {_signed(growth.disks[disk.path])}")
    if full_in is not None:
        parts.append(f"full in about {format_span(full_in)}")
    return ", ".join(parts)


def _signed(size: int | None) -> str:
    return "?" if size is None else f"{'+' if size > 0 else ''}{format_size(size)}"


def _print_items(
    disk: Disk, items: Sequence[DiskItem], report: DiskReport, growth: Growth | None, args: Namespace
) -> None:
    def with_growth(row: tuple[str, ...], key: str) -> tuple[str, ...]:
        return (row[0], _signed(growth.items.get(key)) if key else "", *row[1:]) if growth else row

    shown = items if args.all else items[:_MOST_ROWS]
    rows = [("SIZE", *(["GREW"] if growth else []), "KIND", "WHAT", "LAST USED", "STATE")]
    rows += [with_growth(_row(item, report), item.key) for item in shown]
    if rest := items[len(shown) :]:
        size = format_size(sum(item.own_bytes for item in rest))
        rows.append(with_growth((size, "", f"{count(len(rest), 'smaller item')}; see --all", "", ""), ""))
    others = sorted(
        (item for item in report.others if item.disk == disk.path), key=lambda item: -item.size_bytes
    )
    for item in others:
        rows.append(
            with_growth((format_size(item.size_bytes), item.kind, item.name, "", item.cost), item.key)
        )
    left = format_size(max(report.other_bytes(disk) - sum(item.size_bytes for item in others), 0))
    if others:
        hint = ""
    else:
        hint = "no large folder was found among them" if args.other else "--other lists the largest"
    rows.append(with_growth((left, "", "other files", "", hint), disk.key_of_the_rest))
    print_table(rows, right=[0, 1] if growth else [0], indent="  ")
    plan = plan_by_rule(report, Rule(free_up=disk.total_bytes, include=(ALL,), disk=disk.path))
    if freeable := plan.freed_on(disk.path):
        words = [f"--runner {shlex.quote(path)}" for path in args.runner or ()]
        words += [f"--disk {shlex.quote(disk.path)}"] if len(report.disks) > 1 else []
        command = " ".join(["refcache prune --free-up SIZE --include all", *words])
        print_line(f"  {format_size(freeable)} can go: {command}")
    if locked := sum(item.sudo_bytes for item in items):
        print_line(f"  {what_sudo_adds(locked)}")
    print()


def _row(item: DiskItem, report: DiskReport) -> tuple[str, ...]:
    used = format_ago(item.last_accessed, report.now) if item.last_accessed else ""
    state = item.reason.labelled if item.reason else "idle"
    if item.dependents and not item.reason:
        state += f", used by {count(len(item.dependents), 'workspace')}"
    if item.build_output_bytes:
        state += f"; {format_size(item.build_output_bytes)} is build output"
    return format_size(item.own_bytes), item.kind, item.name, used, state


def _disk_json(disk: Disk, report: DiskReport, trend: Trend, growth: Growth | None) -> dict[str, object]:
    others = [
        {"name": item.name, "path": item.path, "size_bytes": item.size_bytes, "advice": item.cost or None}
        | {"measured_at": json_time(item.measured_at)}
        | _growth_json(item, growth)
        for item in report.others
        if item.disk == disk.path
    ]
    return {
        "path": disk.path,
        "total_bytes": disk.total_bytes,
        "used_bytes": disk.used_bytes,
        "free_bytes": disk.free_bytes,
        "other_bytes": report.other_bytes(disk),
        "other_files": others,
        "full_in_seconds": trend.full_in(disk, report.now),
        **({"grew_bytes": growth.disks.get(disk.path)} if growth else {}),
    }


def _growth_json(item: DiskItem, growth: Growth | None) -> dict[str, object]:
    return {"grew_bytes": growth.items.get(item.key)} if growth else {}


def _item_json(item: DiskItem) -> dict[str, object]:
    return {
        "kind": item.kind,
        "name": item.name,
        "path": item.path,
        "disk": item.disk,
        "size_bytes": item.own_bytes,
        "freeable_bytes": item.freeable_bytes,
        "last_accessed": json_time(item.last_accessed or None),
        "measured_at": json_time(item.measured_at or None),
        "state": item.state,
        "reason": item.reason.text if item.reason else None,
        "build_output_bytes": item.build_output_bytes,
    }
