"""Repositories: what takes the space, and what is safe to remove."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.content import Content
from textual.widgets import Input, Label

from refcache import InputError, Repository, filter_rows, sort_rows
from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.dialogs.add import Addition, AddScreen
from refcache_tui.dialogs.sort import SortScreen
from refcache_tui.screens.managing import ManagingScreen
from refcache_tui.screens.repository import RepositoryScreen
from refcache_tui.widgets.drawing import Drawing
from refcache_tui.widgets.preview import preview_lines, verdict
from refcache_tui.widgets.repository_list import RepositoryList
from refcache_tui.widgets.table import Table
from refcache_tui.widgets.welcome import welcome


class RepositoriesScreen(ManagingScreen):
    AUTO_FOCUS = "Table"
    CHANGES = ManagingScreen.CHANGES | {"add", "fetch_all"}
    HELP = (
        "Filter with any of: text, size>1GB, accessed>7d, fetched<1h, hits>100, kind:snapshot, "
        "state:borrowed (or idle, in-use, fetching, damaged, pinned). A leading ! negates a term."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter,right,l", "open", "Open", show=False, tooltip="Open the repository"),
        Binding("a", "add", "Add", tooltip="Add repositories to the cache"),
        Binding("f", "fetch", "Fetch", tooltip="Fetch this, or all that are marked"),
        Binding("F", "fetch_all", "Fetch all", show=False, tooltip="Fetch every mirror in the list"),
        Binding("d,delete", "delete", "Delete", tooltip="Delete this, or all that are marked"),
        Binding("p", "pin", "Pin", tooltip="Pin or unpin: a pin prevents removal"),
        Binding("m", "maintain", "Maintain", show=False, tooltip="Repack this, or all that are marked"),
        Binding("space", "mark", "Mark", tooltip="Mark or unmark this row"),
        Binding("asterisk", "mark_all", "Mark all", show=False, tooltip="Mark or unmark every row"),
        Binding("slash", "filter", "Filter", tooltip="Filter the list"),
        Binding("s", "sort_menu", "Sort", tooltip="Sort; the same column again reverses"),
        Binding("escape", "clear", "Clear", show=False, tooltip="Clear the filter, then the marks"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self._sort, self._reversed = "size", False
        self._ordered: list[Repository] = []
        self._query, self._query_problem = "", ""
        self._settled = False
        self.table = RepositoryList(self.ui.clock)

    def compose_body(self) -> ComposeResult:
        with Horizontal(id="filter-bar"):
            yield Label("/", classes="key")
            yield Input(
                placeholder="text  size>1GB  accessed>7d  state:borrowed  kind:snapshot",
                compact=True,
                id="filter",
            )
        with Horizontal(id="body"):
            yield self.table
            yield Drawing(
                lambda width, height: preview_lines(self.table.current, self.ui.clock(), width, height),
                id="preview",
            )
        yield Drawing(lambda width, _: [self._status(width)], id="status")

    def show_body(self) -> None:
        view = self.ui.view
        self._ordered = sort_rows(view.repositories, self._sort, reverse=self._reversed)
        self.table.largest = max((row.size_bytes for row in self._ordered), default=0) or 1
        self.table.marked &= {row.repository for row in self._ordered}
        self.table.sorted_by = (self._sort, "▲" if self._reversed != (self._sort == "name") else "▼")
        # While rows are still arriving, a cursor that nobody has moved belongs on the largest.
        self._show_rows(follow=self._settled or self.table.cursor > 0)
        self._settled = not view.loading and all(row.measured for row in self._ordered)

    def _show_rows(self, *, follow: bool, only_rearranged: bool = False) -> None:
        self.table.show(
            filter_rows(self._ordered, self._query, self.ui.clock()),
            self._placeholder(),
            follow=follow,
            only_rearranged=only_rearranged,
        )
        self.on_table_moved()

    def show_tasks(self) -> None:
        super().show_tasks()
        running = {task.subject: task for task in self.ui.tasks.running()}
        if running or self.table.busy:
            changed, self.table.busy = {*running, *self.table.busy}, running
            self.table.redraw(changed) if self._ordered else self._show_rows(follow=True)

    def on_table_moved(self) -> None:
        for name in ("#status", "#preview"):
            self.query_one(name).refresh()

    def _status(self, width: int) -> Content:
        if self._query_problem:
            return look.text(self._query_problem, look.BAD)
        if self.table.marked:
            size = format_size(sum(row.size_bytes for row in self.chosen()))
            keys = [
                part
                for key in ("Fetch", "Delete", "Pin", "Maintain")
                for part in (("  " + key[0].lower(), look.KEY), f" {key}")
            ]
            return look.line(
                (f"{len(self.table.marked):,} marked, {size}:", f"bold {look.CAUTION}"),
                *keys,
                ("  esc", look.KEY),
                " Unmark",
            )
        if self._query:
            rows = self.table.rows
            matched = f"{len(rows):,} of {count(len(self._ordered), 'repository', 'repositories')}"
            return look.line(
                f"{matched}, {format_size(sum(row.size_bytes for row in rows))}",
                ("  *", look.KEY),
                " Mark all",
                ("  esc", look.KEY),
                " Clear",
            )
        return verdict(self.table.current) if self.table.current else Content("")

    def _placeholder(self) -> list[Content]:
        view = self.ui.view
        if view.loading or (view.problem and not view.stats):
            return [
                look.text("Reading the cache…" if view.loading else "The cache can't be read.", look.MUTED)
            ]
        if view.repositories:
            return [look.line("Nothing matches the filter. ", ("esc", look.KEY), " clears it.")]
        if self.table.busy:
            return [
                look.text("The first repository is on its way. It appears here once it is whole.", look.MUTED)
            ]
        return welcome(self.ui.cache.path, read_only=self.ui.read_only)

    def chosen(self) -> Sequence[Repository]:
        if self.table.marked:
            return [row for row in self._ordered if row.repository in self.table.marked]
        return [self.table.current] if self.table.current else []

    def acted(self) -> None:
        self._set_marks(set())

    def _set_marks(self, names: set[str]) -> None:
        self.table.redraw(names ^ self.table.marked)
        self.table.marked = names
        self.on_table_moved()

    def action_open(self) -> None:
        if self.table.current:
            self.app.push_screen(RepositoryScreen(self.table.current))

    def on_table_opened(self) -> None:
        self.action_open()

    def action_add(self) -> None:
        def add(addition: Addition | None) -> None:
            if addition:
                self.ui.operations.add(addition.urls, recursive=addition.recursive, lfs=addition.lfs)

        self.app.push_screen(AddScreen(self.ui.cache.credentials.server_url), add)

    def action_fetch_all(self) -> None:
        self.ui.operations.fetch([row for row in self.table.rows if row.mirror])

    def action_mark(self, advance: int = 1) -> None:
        if self.table.current:
            self._set_marks(self.table.marked ^ {self.table.current.repository})
            self.table.action_move(advance)

    def on_table_ticked(self) -> None:
        self.action_mark(0)

    def action_mark_all(self) -> None:
        shown = {row.repository for row in self.table.rows}
        self._set_marks(set() if shown <= self.table.marked else self.table.marked | shown)

    def action_filter(self) -> None:
        self.query_one("#filter-bar").display = True
        self.query_one(Input).focus()

    def on_input_changed(self, event: Input.Changed) -> None:
        try:
            filter_rows(list[Repository](), event.value, 0)
        except InputError as error:
            # Half a term is typed more often than a wrong one, so the rows stay as they were.
            self._query_problem = str(error)
            self.on_table_moved()
        else:
            self._query, self._query_problem = event.value.strip(), ""
            self._show_rows(follow=not self._query, only_rearranged=True)

    def on_input_submitted(self, event: Input.Submitted) -> None:
        if not self._query_problem:
            self.query_one("#filter-bar").display = bool(self._query)
            self.table.focus()

    def action_clear(self) -> None:
        bar = self.query_one("#filter-bar")
        if bar.display:
            self.query_one(Input).value = ""
            self.table.focus()
            bar.display = False
        else:
            self.acted()

    def action_sort_menu(self) -> None:
        self.app.push_screen(SortScreen(self._sort), self._sort_by)

    def on_table_sort_asked(self, event: Table.SortAsked) -> None:
        self._sort_by(event.key)

    def _sort_by(self, key: str | None) -> None:
        if key:
            self._sort, self._reversed = key, key == self._sort and not self._reversed
            # Whoever sorts wants to see what comes first.
            self._settled, self.table.cursor = False, 0
            self.show_body()
