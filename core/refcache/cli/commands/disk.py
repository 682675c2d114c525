"""`refcache disk`: show what fills each disk, and what can go."""

from __future__ import annotations

import shlex
from argparse import Namespace
from collections.abc import Sequence

from refcache.base.text import count
from refcache.base.units import format_ago, percent_full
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
from refcache.formatting import format_size

_MOST_ROWS = 50


def add_arguments(add: Add) -> None:
    add("--measure", action="store_true", help="walk every item rather than trust its recorded size")
    add("--all", action="store_true", help=f"list more than the {_MOST_ROWS} largest items of a disk")
    flags.runner(add)
    flags.json(add)


def run(args: Namespace) -> int:
    cache = open_cache(args)
    with Reporter(args) as reporter:
        report = cache.report(cancel=args.cancel)
        report = cache.measured(report, again=args.measure, on_event=reporter, cancel=args.cancel)
    items = sorted(report.items, key=lambda item: (-item.own_bytes, item.key))
    disks = sorted(report.disks, key=lambda disk: -disk.fullness)
    if args.json:
        print_json(
            {
                "disks": [_disk_json(disk, report) for disk in disks],
                "items": list(map(_item_json, items)),
                "problems": report.problems,
            }
        )
    else:
        for disk in disks:
            _print_disk(disk, [item for item in items if item.disk == disk.path], report, args)
        note_age_of_sizes(item.measured_at for item in items)
    for problem in report.problems:
        note(problem)
    if not args.json and not cache.agents():
        note(
            "No CI agent was found. Name its folder with --runner DIR, or its workspaces with workspace-dirs."
        )
    return 0


def _print_disk(disk: Disk, items: Sequence[DiskItem], report: DiskReport, args: Namespace) -> None:
    used, total, free = map(format_size, (disk.used_bytes, disk.total_bytes, disk.free_bytes))
    inodes = f", {disk.free_inodes:,} inodes free" if disk.may_lack_inodes else ""
    print_line(f"{disk.path}  {used} of {total} used ({percent_full(disk.fullness)}%), {free} free{inodes}")
    shown = items if args.all else items[:_MOST_ROWS]
    rows = [("SIZE", "KIND", "WHAT", "LAST USED", "STATE"), *(_row(item, report) for item in shown)]
    if rest := items[len(shown) :]:
        size = format_size(sum(item.own_bytes for item in rest))
        rows.append((size, "", f"{count(len(rest), 'smaller item')}; see --all", "", ""))
    print_table(
        [*rows, (format_size(report.other_bytes(disk)), "", "other files", "", "")], right=[0], indent="  "
    )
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
    return format_size(item.own_bytes), item.kind, item.name, used, state


def _disk_json(disk: Disk, report: DiskReport) -> dict[str, object]:
    return {
        "path": disk.path,
        "total_bytes": disk.total_bytes,
        "used_bytes": disk.used_bytes,
        "free_bytes": disk.free_bytes,
        "other_bytes": report.other_bytes(disk),
    }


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
    }
