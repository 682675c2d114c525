"""A list whose rows can be marked, to act on several at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from textual.content import Content

from refcache_tui import look
from refcache_tui.widgets.table import Column, Row, Table


class MarkedTable(Table[Row]):
    def __init__(self, columns: Sequence[Column[Row]], name: Callable[[Row], str]) -> None:
        super().__init__(columns, name, mark=self._draw_mark)
        self._name_of = name
        self.marked: set[str] = set()

    @property
    def marked_rows(self) -> list[Row]:
        """Only those in the list: a mark that a filter hides must not act."""
        return [row for row in self.rows if self._name_of(row) in self.marked] if self.marked else []

    @property
    def chosen(self) -> list[Row]:
        return self.marked_rows or ([] if self.current is None else [self.current])

    def set_marks(self, names: Iterable[str]) -> None:
        earlier, self.marked = self.marked, set(names)
        self.redraw(earlier ^ self.marked)
        self.post_message(self.Moved())

    def toggle_mark(self, advance: int) -> None:
        if self.current is not None:
            self.set_marks(self.marked ^ {self._name_of(self.current)})
            self.action_move(advance)

    def toggle_all_marks(self) -> None:
        shown = set(map(self._name_of, self.rows))
        self.set_marks(() if shown <= self.marked else self.marked | shown)

    def on_table_ticked(self) -> None:
        self.toggle_mark(0)

    def _draw_mark(self, row: Row) -> Content:
        return look.text("✓" if self._name_of(row) in self.marked else "", f"bold {look.CAUTION}")
