"""The two lists of a plan: a tick for each kind, and what goes, what is kept, and why."""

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
    idle_bytes: int  # the most that it could add


def _amount(size: int, style: str = "") -> Content:
    return look.text(format_size(size), style) if size else look.text("-", look.MUTED)


class KindTable(Table[KindRow]):
    def __init__(self, unticked: Collection[str]) -> None:
        self._unticked = unticked
        columns: list[Column[KindRow]] = [
            Column("Kind", 20, _draw_kind),
            Column("Goes", 8, lambda row, _: _amount(row.planned_bytes, f"bold {look.GOOD}"), right=True),
            Column("Can go", 8, lambda row, _: _amount(row.idle_bytes), right=True),
            Column("What losing it costs", 10, lambda row, _: look.text(cost_of(row), look.MUTED), 1),
        ]
        super().__init__(columns, lambda row: row.kind, mark=self._draw_tick, id="kinds")

    def _draw_tick(self, row: KindRow) -> Content:
        return (
            look.tick(row.kind not in self._unticked)
            if kind_look(row.kind).by_rule
            else look.text("·", look.MUTED)
        )


def _draw_kind(row: KindRow, room: int) -> Content:
    kind = kind_look(row.kind)
    return look.line(swatch(kind.group), f" {kind.plural}")


def cost_of(row: KindRow) -> str:
    return "Only by name, from Disk. " * (not kind_look(row.kind).by_rule) + kind_look(row.kind).cost


class PlanTable(Table[Line]):
    def __init__(self, clock: Callable[[], float]) -> None:
        columns: list[Column[Line]] = [
            Column("Size", 8, lambda row, _: look.text(format_size(row.size_bytes), _style(row)), right=True),
            Column("Frees", 8, lambda row, _: _amount(row.freed_bytes * row.goes), right=True, needs=110),
            Column("Kind", 9, lambda row, _: kind_title(row.kind), needs=60),
            Column(
                "What", 20, lambda row, room: look.text(look.item_name(row.name, room), _style(row)), 12, 40
            ),
            Column("Used", 4, lambda row, room: _draw_age(row.last_accessed, clock(), room), 2, 11, needs=70),
            Column("Why", 19, _draw_why, 2),
        ]
        super().__init__(columns, lambda row: row.key, mark=_draw_tick, id="plan")

    def across(self, row: Line) -> tuple[str, Content] | None:
        return ("Size", row.heading) if row.heading else None


def _draw_age(moment: float, now: float, room: int) -> Content:
    if room >= 11:
        return look.ago(moment, now)
    return look.text(look.short_age(now - moment) if moment else "?")


def _style(row: Line) -> str:
    return "" if row.goes else look.MUTED


def _draw_tick(row: Line) -> Content:
    if row.goes or row.unticked:
        return look.tick(row.goes)
    return look.text("" if row.heading else "·", look.MUTED)


def _draw_why(row: Line, room: int) -> Content:
    if not row.goes:
        return look.text(look.from_home(row.why), look.MUTED)
    affected = f"affects {count(len(row.affects), 'workspace')}; " if row.affects else ""
    return look.line((affected, look.CAUTION), row.why)


def explain_line(row: Line) -> Content:
    if row.heading:
        return look.text(row.why, look.CAUTION) if row.why else row.heading
    if not row.goes:
        return look.line(("Stays: ", "bold"), look.from_home(row.why))
    if row.affects:
        return look.line(("Affects ", look.CAUTION), look.from_home(", ".join(map(str, row.affects))))
    return look.line(("Goes. ", f"bold {look.GOOD}"), row.cost or kind_look(row.kind).cost)
