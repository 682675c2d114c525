"""Disk: what fills each disk, and what is safe to remove."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.content import Content

from refcache import DiskItem, ItemState
from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.dialogs.menu import Choice
from refcache_tui.disk.folders import FoldersScreen
from refcache_tui.disk.overview import disk_lines, side_lines
from refcache_tui.disk.table import ItemTable, filter_items, other_rows, verdict
from refcache_tui.frame.listing import ListScreen
from refcache_tui.plans.removing import RemovingScreen
from refcache_tui.widgets.drawing import Drawing, Paragraph
from refcache_tui.widgets.filter_bar import FilterBar
from refcache_tui.widgets.kinds import OTHER, groups, kind_look

_ORDERS: dict[Choice, Callable[[DiskItem], Any]] = {
    Choice("s", "size", "Size"): lambda row: -row.own_bytes,
    Choice("k", "kind", "Kind"): lambda row: (
        groups().index(kind_look(row.kind).group),
        row.kind,
        -row.own_bytes,
    ),
    Choice("n", "name", "Name"): lambda row: row.name.casefold(),
    Choice("u", "used", "Last used"): lambda row: -row.last_accessed,
    Choice("t", "state", "State"): lambda row: (row.state, -row.own_bytes),
}


class DiskScreen(RemovingScreen, ListScreen):
    ORDERS = _ORDERS
    SECTION = "disk"
    AUTO_FOCUS = "Table"
    SHOWS_SUMMARY = False
    CHANGES = frozenset({"remove", "pin"})
    HELP = (
        "Idle items can go. In use means that a job or a process would notice. Kept means that no rule takes "
        "it, and the line under the list says why. Filter with any of: text, kind:docker, size>1GB, used>7d, "
        "state:idle. A leading ! negates a term."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter,right,l", "open", "Open", key_display="enter", tooltip="Explore its folders"),
        Binding("d,delete", "remove", "Remove", tooltip="Remove this, or all that are marked"),
        Binding("p", "pin", "Pin", tooltip="Pin or unpin: a pin prevents removal"),
        Binding("slash", "filter", "Filter", tooltip="Filter by name, kind, age or size"),
        Binding("space", "mark", "Mark", tooltip="Mark or unmark this row"),
        Binding("asterisk", "mark_all", "Mark all", show=False, tooltip="Mark or unmark every row"),
        Binding("o", "sort_menu", "Sort", tooltip="Sort; the same column again reverses"),
        Binding("c", "copy", "Copy path", show=False, tooltip="Copy the path"),
        Binding("escape", "clear", "Clear", show=False, tooltip="Clear the filter, then the marks"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self.filter = FilterBar(
            "text  kind:docker  size>1GB  used>7d  state:idle", lambda terms: filter_items((), terms, 0)
        )
        self.table: ItemTable = ItemTable(self.ui.clock)
        self._disks = Paragraph(lambda width, height: disk_lines(self.ui.view, width, height), id="disks")
        self._ordered: list[DiskItem] = []

    def compose_body(self) -> ComposeResult:
        yield self._disks
        yield self.filter
        with Horizontal(id="body"):
            yield self.table
            yield Drawing(lambda width, _: side_lines(self.ui.view, self.table.current, width), id="side")
        yield Drawing(lambda width, _: [self._status()], id="status")

    def show_body(self) -> None:
        view, table = self.ui.view, self.table
        self._disks.redraw()
        if not view.report:
            table.show((), [look.text("" if view.problem else "Looking for what fills them…", look.MUTED)])
            return
        order = next(key for choice, key in _ORDERS.items() if choice.value == self.sort)
        self._ordered = sorted((*view.report.items, *other_rows(view)), key=order, reverse=self.reversed)
        table.largest = max((row.own_bytes for row in view.report.items), default=0) or 1
        table.names_disks = len(view.disks) > 1
        table.marked &= {row.key for row in self._ordered}
        table.sorted_by = (self.sort, "▲" if self.reversed == (self.sort in ("size", "used")) else "▼")
        # While sizes are still arriving, a cursor that nobody has moved belongs on the largest.
        self._show_rows(follow=self.follows or table.cursor > 0)
        self.follows = view.settled

    def show_disks(self) -> None:
        """Only the rows for other files change, and sorting thousands twice a second would be felt."""
        self._disks.redraw()
        others = {row.key: row for row in other_rows(self.ui.view)}
        self._ordered = [others.get(row.key, row) for row in self._ordered]
        self.table.rows = [others.get(row.key, row) for row in self.table.rows]
        self.table.redraw(others)

    def _show_rows(self, *, follow: bool, only_rearranged: bool = False) -> None:
        rows = filter_items(self._ordered, self.filter.terms, self.ui.clock())
        self.table.show(rows, [look.NO_MATCH], follow=follow, only_rearranged=only_rearranged)
        self.on_table_moved()

    def _status(self) -> Content:
        table = self.table
        chosen = self.choice_line(
            lambda rows: f", {format_size(sum(row.own_bytes for row in rows))}",
            count(len(self._ordered), "item"),
            self.hints("remove", "pin"),
        )
        return chosen or (verdict(table.current) if table.current else Content(""))

    def acted(self) -> None:
        self.table.set_marks(())

    def on_table_moved(self) -> None:
        for name in ("#status", "#side"):
            self.query_one(name).refresh()

    def on_filter_bar_changed(self) -> None:
        self._show_rows(follow=not self.filter.terms, only_rearranged=True)

    def on_table_opened(self) -> None:
        self.action_open()

    def action_open(self) -> None:
        if (item := self.table.current) and item.path:
            self.app.push_screen(FoldersScreen(item))
        elif item:
            self.ui.tell(
                f"{kind_look(item.kind).group} keeps this itself, so there are no folders to explore."
            )

    def _chosen_items(self) -> list[DiskItem]:
        items = [row for row in self.table.chosen if row.kind != OTHER]
        if self.table.chosen and not items:
            self.ui.tell("refcache never deletes other files. Press enter to see what they are.")
        return items

    def action_remove(self) -> None:
        if items := self._chosen_items():
            keys = {item.key for item in items}
            self.ask_to_remove(_subject(items), lambda item: item.key in keys)

    def action_pin(self) -> None:
        if items := self._chosen_items():
            pinned = not all(item.state is ItemState.PINNED for item in items)
            self.ui.operations.pin(_subject(items), items, pinned=pinned)
            self.acted()

    def action_copy(self) -> None:
        if item := self.table.current:
            self.copy(item.path or item.name)


def _subject(items: list[DiskItem]) -> str:
    return items[0].name if len(items) == 1 else count(len(items), "item")
