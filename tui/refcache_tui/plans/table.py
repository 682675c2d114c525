"""The lists of a plan: what it removes, what it keeps, and which kinds it may take."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

from textual.content import Content

from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.plans.lines import Line
from refcache_tui.widgets.kinds import kind_look, kind_title, swatch
from refcache_tui.widgets.table import Column, Table


class KindRow(NamedTuple):
    kind: str
    planned_bytes: int
    idle_bytes: int  # the most that a plan could take of it


def _amount(size: int, style: str = "") -> Content:
    return look.text(format_size(size), style) if size else look.text("-", look.MUTED)


class KindTable(Table[KindRow]):
    def __init__(self, excluded: Collection[str]) -> None:
        self._excluded = excluded
        columns: list[Column[KindRow]] = [
            Column("Kind", 20, _draw_kind),
            Column("In plan", 8, lambda row, _: _amount(row.planned_bytes, look.GOOD), right=True),
            Column("Idle", 8, lambda row, _: _amount(row.idle_bytes), right=True),
            Column(
                "What losing it costs", 10, lambda row, _: look.text(cost_of(row), look.MUTED), 1, needs=66
            ),
        ]
        super().__init__(columns, lambda row: row.kind, mark=self._draw_tick, id="kinds", classes="card")
        self.border_title = "Kinds that a plan may remove"

    def _draw_tick(self, row: KindRow) -> Content:
        if not kind_look(row.kind).by_rule:
            return Content("")
        return look.tick(row.kind not in self._excluded)


def _draw_kind(row: KindRow, room: int) -> Content:
    kind = kind_look(row.kind)
    return look.line(swatch(kind.group), (f" {kind.plural}", "" if kind.by_rule else look.MUTED))


def cost_of(row: KindRow) -> str:
    kind = kind_look(row.kind)
    return kind.cost if kind.by_rule else f"Prune never removes these; d on the Disk screen does. {kind.cost}"


class PlanTable(Table[Line]):
    def __init__(self, clock: Callable[[], float], id: str, why: str) -> None:
        columns: list[Column[Line]] = [
            Column("Size", 8, _draw_size, right=True),
            Column("Kind", 9, lambda row, _: kind_title(row.kind), needs=60),
            Column("What", 20, _draw_name, 4, 40),
            Column(
                "Last used", look.AGE_WIDTH, lambda row, _: look.ago(row.last_accessed, clock()), needs=100
            ),
            Column(why, 28, _draw_why, 2),
        ]
        super().__init__(columns, lambda row: row.key, id=id, classes="card")

    def across(self, row: Line) -> tuple[str, Content] | None:
        return ("Size", row.heading) if row.heading else None


def _draw_size(row: Line, room: int) -> Content:
    """An item to remove shows the bytes that it frees, as the plan's total does. Others show their size."""
    return look.text(format_size(row.freed_bytes if row.goes else row.size_bytes))


def _draw_name(row: Line, room: int) -> Content:
    return look.text(look.item_name(row.name, room))


def _draw_why(row: Line, room: int) -> Content:
    affected = f"affects {count(len(row.affects), 'workspace')}; " if row.affects else ""
    return look.line((affected, look.CAUTION), (look.from_home(row.why), look.MUTED))


def explain_line(row: Line) -> Content:
    if row.heading:
        return look.text(row.why, look.CAUTION) if row.why else row.heading
    if not row.goes:
        return look.line(("Stays: ", "bold"), look.from_home(row.why))
    if row.affects:
        return look.line(("Affects ", look.CAUTION), look.from_home(", ".join(map(str, row.affects))))
    return look.line(("Will be removed. ", "bold"), row.cost or kind_look(row.kind).cost)
