"""The charts of Savings: a column for each day, and short lists of sizes with bars."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from textual.content import Content

from refcache.formatting import format_size
from refcache_tui import look
from refcache_tui.widgets.table import Column, Table


def daily_columns(
    values: Sequence[int], show: Callable[[int], str], style: str, width: int, height: int
) -> list[Content]:
    """A column for each day, today last, between a line of figures and an axis. A loss shows as a minus."""
    step = max(width // len(values), 1)
    values = values[-max(width // step, 1) :]
    peak, rows = max(values), max(height - 2, 1)
    eighths = [max(round(value / peak * rows * 8), 1) if value > 0 else 0 for value in values]
    thickness = max(step - 1, 1)
    body = [
        look.text(
            "".join(
                (" ▁▂▃▄▅▆▇█"[min(max(level - row * 8, 0), 8)] * thickness).ljust(step) for level in eighths
            ),
            style,
        )
        for row in reversed(range(rows))
    ]
    if min(values) < 0:
        below = {
            start
            for index, value in enumerate(values)
            if value < 0
            for start in range(index * step, index * step + thickness)
        }
        body[-1] = look.line(
            *(("-", look.BAD) if x in below else (mark, style) for x, mark in enumerate(body[-1].plain))
        )
    span = len(values) * step - (step > 1)
    figures = look.line((show(values[-1]), "bold"), (" today", look.MUTED))
    if figures.cell_length + len(highest := f"peak {show(peak)}") < span:
        figures += look.text(highest.rjust(span - figures.cell_length), look.MUTED)
    start = f"{len(values) - 1} days ago"
    axis = start + "today".rjust(span - len(start)) if span >= len(start) + 8 else start
    return [figures, *body, look.text(axis, look.MUTED)]


class Amount(NamedTuple):
    label: str
    size_bytes: int  # may be negative
    style: str


class Amounts(Table[Amount]):
    def __init__(self, title: str, figure: str, draw_label: Callable[[str, int], Content], id: str) -> None:
        columns: list[Column[Amount]] = [
            Column(title, 12, lambda row, room: draw_label(row.label, room), 2, 44),
            Column(figure, 9, lambda row, _: look.text(format_size(row.size_bytes)), right=True),
            Column("", 4, self._draw_bar, 1, needs=36),
        ]
        super().__init__(columns, lambda row: row.label, id=id)

    def _draw_bar(self, row: Amount, room: int) -> Content:
        largest = max(abs(each.size_bytes) for each in self.rows) or 1
        return look.bar(abs(row.size_bytes) / largest, room, row.style)
