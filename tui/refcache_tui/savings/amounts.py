"""A short list of sizes with bars."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from textual.content import Content

from refcache.formatting import format_size
from refcache_tui import look
from refcache_tui.widgets.table import Column, Table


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
