"""What stands above and beside the list: each disk as a bar, and the sums for each kind."""

from __future__ import annotations

import textwrap
import time
from collections import Counter

from textual.content import Content

from refcache import Disk, DiskItem, what_holds
from refcache.formatting import count, format_ago, format_size
from refcache_tui import look
from refcache_tui.disk.table import verdict
from refcache_tui.frame.header import filling_of
from refcache_tui.widgets.disk_bar import added_up, disk_bar, legend
from refcache_tui.widgets.kinds import OTHER, kind_look, kind_names, kind_title, swatch
from refcache_tui.work.view import View

_MOST_REMARKS = 3


def disk_lines(view: View, width: int, height: int) -> list[Content]:
    """They take about a third of the window. Where the disks are many, the emptier get less room."""
    if not view.disks:
        return [look.text("" if view.problem else "Looking at the disks…", look.MUTED)]
    room, rows = max(height // 3 - 2, 2), list[Content]()
    thickness = 2 if len(view.disks) * 8 <= room else 1
    for place, disk in enumerate(view.disks[:room]):
        rows.append(_headline(view, disk, width))
        if len(rows) + len(view.disks) - place <= room or not place:
            rows += [disk_bar(filling_of(view, disk), width)] * thickness
    if len(view.disks) > room:
        rows.append(look.text(f"and {count(len(view.disks) - room, 'emptier disk')}", look.MUTED))
    rows += legend(added_up(filling_of(view, disk) for disk in view.disks), width)
    return rows + _remarks(view, width)


def _headline(view: View, disk: Disk, width: int) -> Content:
    if can_go := sum(view.can_go.get(disk.path, {}).values()):
        amount = f"{'' if view.can_plan else '≥'}{look.round_size(can_go)}"
        offer = look.line((f"{amount} can go", f"bold {look.GOOD}"), ": press ", ("3", look.KEY))
    else:
        offer = look.text("nothing can go" if view.can_plan else "measuring…", look.MUTED)
    room = width - offer.cell_length - 2
    full = look.line(
        (look.tail(disk.path, max(room - 28, 8)), "bold"), "  ", look.how_full(disk.fullness), " full"
    )
    used = f", {look.round_size(disk.used_bytes)} of {look.round_size(disk.total_bytes)} used"
    free = f", {look.round_size(disk.free_bytes)} free"
    fits = full.cell_length + len(used + free) <= room
    return look.line(look.fit(look.line(full, (used * fits, look.MUTED), free), room + 2), offer)


def _remarks(view: View, width: int) -> list[Content]:
    if not (report := view.report):
        return []
    rows = [look.text(f"Measuring {count(view.unmeasured, 'item')}…", look.MUTED)] * bool(view.unmeasured)
    if view.policy_problem:
        rows.append(look.text(view.policy_problem.replace("`", ""), look.CAUTION))
    for disk in view.disks if view.settled and view.floor else ():
        reach = disk.free_bytes + sum(view.can_go.get(disk.path, {}).values())
        if view.floor and disk.free_inodes < disk.inode_floor(view.floor):
            rows.append(
                look.text(f"{disk.path} has only {count(disk.free_inodes, 'inode')} free.", look.CAUTION)
            )
        if view.floor and reach < view.floor.of(disk.total_bytes):
            words = f"No plan gets {view.floor} of {disk.path} free. {what_holds(report, disk)}"
            rows += [
                look.text(part, look.CAUTION) for part in textwrap.wrap(words, max(width, 20), max_lines=2)
            ]
            break
    rows += [look.text(look.from_home(problem), look.CAUTION) for problem in report.problems[:_MOST_REMARKS]]
    if (more := len(report.problems) - _MOST_REMARKS) > 0:
        rows.append(look.text(f"And {more:,} more: `refcache disk` lists them.", look.CAUTION))
    return rows


def side_lines(view: View, item: DiskItem | None, width: int) -> list[Content]:
    taken, can_go = (sum(map(Counter, sizes.values()), Counter[str]()) for sizes in (view.taken, view.can_go))

    def row(name: Content, size: str, gain: str, style: str) -> Content:
        return look.line(
            look.fit(name, width - 20),
            (size.rjust(10), style * (style != look.GOOD)),
            (gain.rjust(10), style),
        )

    rows = [row(look.text("By kind", f"bold {look.MUTED}"), "Size", "Can go", f"bold {look.MUTED}")]
    for name in filter(taken.get, kind_names()):
        kind, gain = kind_look(name), format_size(can_go[name]) if can_go[name] else ""
        rows.append(
            row(look.line(swatch(kind.group), f" {kind.plural}"), format_size(taken[name]), gain, look.GOOD)
        )
    return [*rows, Content(""), look.text("─" * width, look.TRACK), *(_about(item, width) if item else ())]


def _about(item: DiskItem, width: int) -> list[Content]:
    def fact(label: str, value: str) -> list[Content]:
        parts = textwrap.wrap(look.from_home(value), max(width - 10, 1), max_lines=4, break_on_hyphens=False)
        return [
            look.line((f"{label * (not index):10}", look.MUTED), part) for index, part in enumerate(parts)
        ]

    frees = "about " * item.estimated + format_size(item.freeable_bytes)
    return [
        look.line(kind_title(item.kind), "  ", (look.item_name(item.name, width - 11), "bold")),
        Content(""),
        *fact("Path", str(item.path or "")),
        *fact("Disk", item.disk),
        *fact("Frees", frees if item.measured and item.kind != OTHER else ""),
        *fact("Measured", format_ago(item.measured_at, time.time()) if item.measured_at else ""),
        *fact("With sudo", f"{format_size(item.sudo_bytes)} more" if item.sudo_bytes else ""),
        *(line for each in item.dependents[:3] for line in fact("Used by", str(each.path))),
        Content(""),
        *(look.text(part) for part in textwrap.wrap(verdict(item).plain, max(width, 1))),
    ]
