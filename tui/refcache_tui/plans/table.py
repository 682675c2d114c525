"""A plan as a list: what goes, what is spared, and why."""

from __future__ import annotations

from collections.abc import Callable, Collection

from textual.content import Content

from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.plans.planning import Line, last_use
from refcache_tui.plans.text import item_name
from refcache_tui.widgets.table import Column, Table


class PlanTable(Table[Line]):
    def __init__(self, clock: Callable[[], float], kept: Collection[str]) -> None:
        self._clock = clock
        self._kept = kept
        columns: list[Column[Line]] = [
            Column("What", 22, lambda row, room: item_name(row.item, room), 1, 70),
            Column("Kind", 9, lambda row, _: look.text(row.item.kind, look.MUTED), needs=70),
            Column("Size", 8, lambda row, _: look.text(format_size(row.item.size_bytes)), right=True),
            Column(
                "Frees",
                8,
                lambda row, _: look.text(format_size(row.item.freed_bytes) if row.goes else ""),
                right=True,
                needs=120,
            ),
            Column("Unused", 6, self._draw_last_use, right=True, needs=70),
            Column("Why", 19, self._draw_reason, 1),
        ]
        super().__init__(columns, lambda row: row.item.name, mark=self._draw_tick)

    def _draw_tick(self, row: Line) -> Content:
        return (
            look.text("☑", look.BAD)
            if row.goes
            else look.text("☐" if row.item.name in self._kept else "·", look.MUTED)
        )

    def _draw_last_use(self, row: Line, room: int) -> Content:
        return look.text(look.short_age(self._clock() - moment) if (moment := last_use(row.item)) else "")

    def _draw_reason(self, row: Line, room: int) -> Content:
        if not row.goes:
            kind, _, who = row.item.reason.partition(": ")
            room -= len(kind) + 10
            return look.line(
                ("spared: ", look.GOOD),
                kind,
                (f", {look.tail(who, room)}" if who and room > 12 else "", look.MUTED),
            )
        affected = f"affects {count(len(row.item.workspaces), 'workspace')}; " if row.item.workspaces else ""
        return look.line((affected, look.CAUTION), row.item.reason)
