"""Workspaces: what jobs have left on the disk."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.content import Content

from refcache import Workspace
from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.dialogs.menu import Choice
from refcache_tui.disk.folders import FoldersScreen
from refcache_tui.disk.table import WorkspaceList, workspace_verdict
from refcache_tui.frame.listing import ListScreen
from refcache_tui.frame.removing import RemovingScreen
from refcache_tui.widgets.drawing import Drawing

_ORDERS: dict[Choice, Callable[[Workspace], Any]] = {
    Choice("s", "size", "Size"): lambda row: -row.size_bytes,
    Choice("n", "name", "Path"): lambda row: row.name.casefold(),
    Choice("u", "accessed", "Last job"): lambda row: -row.last_accessed,
    Choice("t", "state", "State"): lambda row: (row.removable, row.state),
}


class WorkspacesScreen(RemovingScreen, ListScreen):
    ORDERS = _ORDERS
    SECTION = "disk"
    AUTO_FOCUS = "Table"
    CHANGES = frozenset({"remove"})
    HELP = (
        "A workspace is the directory that a job checks out into, with all that it has built there. "
        "Deleting one empties it. Someone's own checkout is listed, and never deleted."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter,right,l", "open", "Folders", key_display="enter", tooltip="Explore its folders"),
        Binding("d,delete", "remove", "Remove", tooltip="Remove this, or all that are marked"),
        Binding("space", "mark", "Mark", tooltip="Mark or unmark this row"),
        Binding("asterisk", "mark_all", "Mark all", show=False, tooltip="Mark or unmark every row"),
        Binding("o", "sort_menu", "Sort", tooltip="Sort; the same column again reverses"),
        Binding("c", "copy", "Copy path", show=False, tooltip="Copy the path"),
        Binding("escape", "leave", "Back", show=False, tooltip="Clear the marks, or go back"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self.table: WorkspaceList = WorkspaceList(self.ui.clock)

    def compose_body(self) -> ComposeResult:
        yield self.table
        yield Drawing(lambda width, _: [self._status()], id="status")

    def show_body(self) -> None:
        view, table = self.ui.view, self.table
        order = next(key for choice, key in _ORDERS.items() if choice.value == self.sort)
        rows = sorted(view.workspaces, key=order, reverse=self.reversed)
        table.largest = max((row.size_bytes for row in rows), default=0) or 1
        table.marked &= {row.name for row in rows}
        table.sorted_by = (self.sort, "▲" if self.reversed != (self.sort == "name") else "▼")
        none = [
            look.text("No workspace is known.", "bold"),
            look.text("Each directory that a job checks out into shows here.", look.MUTED),
        ]
        reading = [look.text("Reading the cache…", look.MUTED)]
        # While sizes are still arriving, a cursor that nobody has moved belongs on the largest.
        table.show(rows, reading if view.loading else none, follow=self.follows or table.cursor > 0)
        self.follows = not view.loading and all(row.measured for row in rows)

    def _status(self) -> Content:
        if marked := self.table.marked_rows:
            size = format_size(sum(row.size_bytes for row in marked))
            total = (f"{len(marked):,} marked, {size}", f"bold {look.CAUTION}")
            return look.line(total, self.hints("remove"), look.keys(("esc", "Clear")))
        return workspace_verdict(self.table.current) if self.table.current else Content("")

    def acted(self) -> None:
        self.table.set_marks(())

    def on_table_moved(self) -> None:
        self.query_one("#status").refresh()

    def on_table_opened(self) -> None:
        self.action_open()

    def action_open(self) -> None:
        if self.table.current:
            self.app.push_screen(FoldersScreen(self.table.current))

    def action_remove(self) -> None:
        if names := [row.name for row in self.table.chosen]:
            self.ask_to_remove(names[0] if len(names) == 1 else count(len(names), "workspace"), names)

    def action_copy(self) -> None:
        if self.table.current:
            self.copy(self.table.current.path)

    async def action_leave(self) -> None:
        self.acted() if self.table.marked else None
