"""Several hosts' plans as one list, and as one question."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from textual.content import Content

from refcache import Borrowed, HostItem, HostPlan, Kind, RefcacheError, Rule
from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.hosts.board import HostRow
from refcache_tui.hosts.table import url_name
from refcache_tui.plans.text import borrowed_choice
from refcache_tui.widgets.table import Column, Table

Answers = Mapping[HostRow, HostPlan | RefcacheError | None]  # None until the host has answered
_MOST_LISTED = 8


class Line(NamedTuple):
    """An item, or without one the heading of a host."""

    row: HostRow
    answer: HostPlan | RefcacheError | None
    item: HostItem | None = None
    goes: bool = False


def plan_lines(answers: Answers) -> list[Line]:
    lines = []
    for row, answer in answers.items():
        lines.append(Line(row, answer))
        if isinstance(answer, HostPlan):
            lines += (Line(row, answer, item, goes=True) for item in answer.removed)
            lines += (Line(row, answer, item) for item in answer.spared)
    return lines


def plans_that_remove(answers: Answers) -> dict[HostRow, HostPlan]:
    return {row: plan for row, plan in answers.items() if isinstance(plan, HostPlan) and plan.removed}


class FleetPlanTable(Table[Line]):
    def __init__(self) -> None:
        columns: list[Column[Line]] = [
            Column("What", 22, _draw_name, 1, 70),
            Column("Kind", 9, lambda line, _: look.text(line.item.kind if line.item else "", look.MUTED)),
            Column(
                "Size",
                8,
                lambda line, _: look.text(format_size(line.item.size_bytes) if line.item else ""),
                right=True,
            ),
            Column("Why", 16, lambda line, _: _reason(line), 1),
        ]
        super().__init__(columns, lambda line: (line.row, line.item, line.goes), mark=_draw_tick)

    def across(self, row: Line) -> tuple[str, Content] | None:
        return None if row.item else ("What", _heading(row))


def _heading(line: Line) -> Content:
    name, plan, stats = (f"{line.row.host.name}  ", "bold"), line.answer, line.row.stats
    if not isinstance(plan, HostPlan):
        return look.line(name, (str(plan), look.BAD) if plan else ("Planning…", look.MUTED))
    frees = (
        (f"frees {format_size(plan.freed_bytes)}", look.GOOD)
        if plan.removed
        else ("nothing to remove", look.MUTED)
    )
    disk = ""
    if stats and stats.disk_bytes and plan.removed:
        after = max(stats.fullness - plan.freed_bytes / stats.disk_bytes, 0)
        disk = f"  disk {stats.fullness:.0%} → {after:.0%}"
    return look.line(
        name, frees, (disk, look.MUTED), ("  falls short" if plan.shortfall else "", look.CAUTION)
    )


def _draw_tick(line: Line) -> Content:
    return look.text("✗", look.BAD) if line.goes else look.text("·" if line.item else "", look.MUTED)


def _draw_name(line: Line, room: int) -> Content:
    if not (item := line.item) or item.kind == Kind.WORKSPACE or not item.url:
        return look.text(f"  {look.tail(item.path, room - 2)}" if item else "")
    return look.line("  ", url_name(item.url, room - 2))


def _reason(line: Line) -> Content:
    return look.line(("" if line.goes else "spared: ", look.GOOD), line.item.reason if line.item else "")


def explain_line(line: Line) -> Content:
    if line.item:
        return look.line(
            (f"{line.row.host.name}  ", "bold"), _reason(line), (f"  {line.item.path}", look.MUTED)
        )
    if isinstance(line.answer, HostPlan) and line.answer.shortfall:
        return look.line((f"{line.row.host.name}  ", "bold"), (line.answer.shortfall, look.CAUTION))
    return _heading(line)


def describe_total(answers: Answers) -> Content:
    plans = plans_that_remove(answers).values()
    freed, items = sum(plan.freed_bytes for plan in plans), sum(len(plan.removed) for plan in plans)
    others = (
        (sum(answer is None for answer in answers.values()), "still planning", look.CAUTION),
        (
            sum(isinstance(plan, HostPlan) and bool(plan.shortfall) for plan in answers.values()),
            "short of the rule",
            look.CAUTION,
        ),
        (sum(isinstance(answer, RefcacheError) for answer in answers.values()), "failed", look.BAD),
    )
    return look.line(
        (f"Frees {format_size(freed)}", f"bold {look.GOOD}" if plans else "bold"),
        f"  {count(items, 'item')} on {count(len(plans), 'host')}",
        *((f"   {number:,} {state}", style) for number, state, style in others if number),
    )


def describe_plans(answers: Answers, rule: Rule) -> list[Content]:
    plans = plans_that_remove(answers)
    items = [item for plan in plans.values() for item in plan.removed]
    freed = (format_size(sum(item.freed_bytes for item in items)), f"bold {look.GOOD}")
    rows = [look.line(f"Removes {count(len(items), 'item')} and frees ", freed, ".")]
    if emptied := sum(item.kind == Kind.WORKSPACE for item in items):
        what = f"Empties {count(emptied, 'workspace')}, with any build output and changes in there."
        rows.append(look.text(what, look.CAUTION))
    if rule.borrowed is not Borrowed.KEEP:
        rows.append(borrowed_choice(rule.borrowed))
    if unplanned := sum(not isinstance(answer, HostPlan) for answer in answers.values()):
        rows.append(
            look.text(
                f"{count(unplanned, 'host has', 'hosts have')} no plan, and will be left alone.", look.CAUTION
            )
        )
    rows.append(Content(""))
    for row, plan in sorted(plans.items(), key=lambda pair: -pair[1].freed_bytes)[:_MOST_LISTED]:
        share = (f"  {count(len(plan.removed), 'item')}", look.MUTED)
        rows.append(look.line(f"  {format_size(plan.freed_bytes):>8}  {row.host.name}", share))
    if len(plans) > _MOST_LISTED:
        rows.append(look.text(f"  and {len(plans) - _MOST_LISTED:,} more", look.MUTED))
    return rows
