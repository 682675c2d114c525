"""A list of rows in columns. It draws only the rows in sight, so its length costs nothing."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from textual import events
from textual.binding import Binding, BindingType
from textual.content import Content
from textual.geometry import Region, Size
from textual.message import Message
from textual.scroll_view import ScrollView
from textual.strip import Strip
from textual.visual import Visual

from refcache_tui import look

Row = TypeVar("Row")
_GUTTER = 3
_GAP = 2
_ROWS_REMEMBERED = 500


@dataclass(frozen=True)
class Column(Generic[Row]):
    title: str
    width: int  # the minimum width
    draw: Callable[[Row, int], Content]
    grow: int = 0  # its share of the spare room
    most: int = 1000
    right: bool = False
    needs: int = 0  # hidden while the table is narrower than this
    sort: str = ""


class Table(ScrollView, Generic[Row], can_focus=True):
    COMPONENT_CLASSES: ClassVar[set[str]] = {"table--header", "table--cursor"}
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("down,j", "move(1)", "Down", show=False),
        Binding("up,k", "move(-1)", "Up", show=False),
        Binding("pagedown,ctrl+d", "page(1)", "Page down", show=False),
        Binding("pageup,ctrl+u", "page(-1)", "Page up", show=False),
        Binding("home,g", "move(-1000000000)", "First row", show=False),
        Binding("end,G", "move(1000000000)", "Last row", show=False),
    ]

    class Moved(Message):
        def can_replace(self, message: Message) -> bool:
            return isinstance(message, Table.Moved)

    class Opened(Message):
        """A row was double-clicked."""

    class Ticked(Message):
        """The mark beside a row was clicked."""

    @dataclass
    class SortAsked(Message):
        key: str

    def __init__(
        self,
        columns: Sequence[Column[Row]],
        key: Callable[[Row], Hashable],
        *,
        mark: Callable[[Row], Content] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._columns = columns
        self._key = key
        self._mark = mark
        self._placeholder: list[Content] = []
        self._widths: list[tuple[Column[Row], int]] = []
        self._drawn: dict[Hashable, Strip] = {}  # by key, for the rows that the cursor isn't on
        self.rows: Sequence[Row] = ()
        self.cursor = 0
        self.sorted_by = ("", "")  # a sort key, and the arrow to show beside its column

    @property
    def current(self) -> Row | None:
        return self.rows[self.cursor] if self.rows else None

    def show(
        self,
        rows: Sequence[Row],
        placeholder: Sequence[Content] = (),
        *,
        follow: bool = True,
        only_rearranged: bool = False,
    ) -> None:
        """Replace the rows. With `follow`, the cursor stays with its row wherever that went."""
        current = self.current
        self.rows, self._placeholder = rows, list(placeholder)
        self.virtual_size = Size(0, len(rows) + 1)
        index = min(self.cursor, len(rows) - 1) if follow else 0
        if follow and current is not None:
            key = self._key(current)
            index = next((index for index, row in enumerate(rows) if self._key(row) == key), index)
        shift, self.cursor = max(index, 0) - self.cursor, max(index, 0)
        if shift or not follow:
            self.call_after_refresh(self._reveal_cursor)
        self.redraw(() if only_rearranged else None)

    def redraw(self, keys: Iterable[Hashable] | None = None) -> None:
        """Redraw the rows with these keys, or all rows."""
        for key in list(self._drawn) if keys is None else keys:
            self._drawn.pop(key, None)
        self.refresh()

    def notify_style_update(self) -> None:
        super().notify_style_update()
        self._drawn.clear()

    def action_move(self, rows: int) -> None:
        self.cursor = max(min(self.cursor + rows, len(self.rows) - 1), 0)
        self._reveal_cursor()
        self.refresh()
        self.post_message(self.Moved())

    def action_page(self, pages: int) -> None:
        self.action_move(pages * max(self.size.height - 2, 1))

    def _reveal_cursor(self) -> None:
        # The region is two lines high, because the header covers the first visible line.
        self.scroll_to_region(Region(0, self.cursor, 1, 2), animate=False, immediate=True, x_axis=False)

    def on_click(self, event: events.Click) -> None:
        if (spot := event.get_content_offset(self)) is None:
            return
        if spot.y == 0:
            edge = _GUTTER
            for column, width in self._layout():
                edge += width + _GAP
                if spot.x < edge:
                    self.post_message(self.SortAsked(column.sort))
                    return
        elif (index := self.scroll_offset.y + spot.y - 1) < len(self.rows):
            self.action_move(index - self.cursor)
            if spot.x < _GUTTER and self._mark:
                self.post_message(self.Ticked())
            elif event.chain == 2:
                self.post_message(self.Opened())

    def shows(self, column: Column[Row], room: int) -> bool:
        return room >= column.needs

    def _layout(self) -> list[tuple[Column[Row], int]]:
        room = self.scrollable_content_region.width
        columns = [column for column in self._columns if self.shows(column, room)]
        spare = room - _GUTTER - sum(column.width + _GAP for column in columns) + 1
        widths = [column.width for column in columns]
        growing = sorted(
            (i for i, column in enumerate(columns) if column.grow), key=lambda i: columns[i].most - widths[i]
        )
        for place, index in enumerate(growing):
            share = spare * columns[index].grow // sum(columns[later].grow for later in growing[place:])
            extra = max(min(share, columns[index].most - widths[index]), 0)
            widths[index] += extra
            spare -= extra
        return list(zip(columns, widths, strict=True))

    def render_lines(self, crop: Region) -> list[Strip]:
        widths = self._layout()
        if widths != self._widths or len(self._drawn) > _ROWS_REMEMBERED:
            self._widths = widths
            self._drawn.clear()
        return super().render_lines(crop)

    def render_line(self, y: int) -> Strip:
        index = self.scroll_offset.y + y - 1
        if y == 0 or index == self.cursor or index >= len(self.rows):
            return self._draw_line(y)
        key = self._key(self.rows[index])
        if key not in self._drawn:
            self._drawn[key] = self._draw_line(y)
        return self._drawn[key]

    def _draw_line(self, y: int) -> Strip:
        index, width = self.scroll_offset.y + y - 1, self.scrollable_content_region.width
        style = self.visual_style
        if y == 0 and self.rows:
            style = self.get_visual_style("table--header")
            content = self._cells(Content(" " * _GUTTER), self._heading)
        elif self.rows and index < len(self.rows):
            row, selected = self.rows[index], index == self.cursor
            if selected:
                style = self.get_visual_style("table--cursor")
            pointer = look.text("▌" if selected and self.has_focus else " ", look.ACCENT)
            gutter = pointer + look.fit(self._mark(row) if self._mark else Content(""), _GUTTER - 1)
            content = self._cells(gutter, lambda column, room: column.draw(row, room), self.across(row))
        else:
            content = Content("") if self.rows else self._placeholder_line(y, width)
        if not content:
            return Strip.blank(width, style.rich_style)
        strips = Visual.to_strips(
            self, look.fit(content, width), max(width, 1), 1, style, apply_selection=False, pad=True
        )
        return strips[0] if strips else Strip.blank(width, style.rich_style)

    def _heading(self, column: Column[Row], room: int) -> Content:
        key, arrow = self.sorted_by
        return (
            look.text(f"{column.title} {arrow}", look.ACCENT)
            if column.title and column.sort == key != ""
            else look.text(column.title)
        )

    def across(self, row: Row) -> tuple[str, Content] | None:
        """Override this to span columns. Return a column's title, and the text to draw from that
        column on.
        """
        return None

    def _cells(
        self,
        gutter: Content,
        draw: Callable[[Column[Row], int], Content],
        across: tuple[str, Content] | None = None,
    ) -> Content:
        cells = []
        for column, room in self._widths:
            if across and column.title == across[0]:
                cells.append(across[1])
                break
            cells.append(look.fit(draw(column, room), room, right=column.right))
        return gutter + Content(" " * _GAP).join(cells)

    def _placeholder_line(self, y: int, width: int) -> Content:
        index = y - max((self.size.height - len(self._placeholder)) // 3, 0)
        if not 0 <= index < len(self._placeholder):
            return Content("")
        widest = max(row.cell_length for row in self._placeholder)
        return self._placeholder[index].pad_left(max((width - widest) // 2, 1))


class MarkedTable(Table[Row]):
    """A list whose rows can be marked, to act on several at once."""

    def __init__(self, columns: Sequence[Column[Row]], name: Callable[[Row], str]) -> None:
        super().__init__(columns, name, mark=self._draw_mark)
        self._name_of = name
        self.marked: set[str] = set()

    @property
    def marked_rows(self) -> list[Row]:
        """The marked rows that are listed now. An action must not affect a row that the filter hides."""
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
