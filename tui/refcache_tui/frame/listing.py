"""What the screens that are one long list share: filtering, marking and sorting."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar

from textual.content import Content

from refcache_tui import look
from refcache_tui.dialogs.menu import Choice, sort_menu
from refcache_tui.frame.screen import CacheScreen
from refcache_tui.widgets.filter_bar import FilterBar
from refcache_tui.widgets.table import MarkedTable, Table


class ListScreen(CacheScreen):
    ORDERS: ClassVar[Collection[Choice]]  # The first one is the initial sort order.
    table: MarkedTable[Any]
    filter: FilterBar

    def __init__(self) -> None:
        super().__init__()
        self.sort, self.reversed = next(iter(self.ORDERS)).value, False
        self.follows = False  # whether a cursor at the top stays with its row as the order changes

    def choice_line(self, total: Callable[[Sequence[Any]], str], everything: str, hints: Content) -> Content:
        """The status line about marked or filtered rows, or an empty line if there are none.

        `total` describes the sum of some rows, and `everything` is the count of all rows.
        """
        table = self.table
        if self.filter.problem:
            return look.text(self.filter.problem, look.BAD)
        if marked := table.marked_rows:
            hidden = len(table.marked) - len(marked)
            return look.line(
                (f"{len(marked):,} marked{total(marked)}", f"bold {look.CAUTION}"),
                (f" ({hidden:,} hidden: left alone)" if hidden else "", look.MUTED),
                hints + look.keys(("esc", "Clear")),
            )
        if self.filter.terms:
            matched = f"{len(table.rows):,} of {everything}{total(table.rows)}"
            return look.line(matched, look.keys(("*", "Mark all"), ("esc", "Clear")))
        return Content("")

    def action_filter(self) -> None:
        self.filter.edit()

    def action_clear(self) -> None:
        if self.filter.display:
            self.filter.put("")
        else:
            self.table.set_marks(())

    def action_mark(self) -> None:
        self.table.toggle_mark(1)

    def action_mark_all(self) -> None:
        self.table.toggle_all_marks()

    def action_sort_menu(self) -> None:
        self.app.push_screen(sort_menu(list(self.ORDERS), self.sort), self._sort_by)

    def on_table_sort_asked(self, event: Table.SortAsked) -> None:
        self._sort_by(event.key)

    def _sort_by(self, key: str | None) -> None:
        if key:
            self.sort, self.reversed = key, key == self.sort and not self.reversed
            # After sorting, move the cursor to the top, since the user wants to see what comes first.
            self.follows, self.table.cursor = False, 0
            self.show_body()
