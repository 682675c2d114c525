"""Repositories: what takes the space, and what is safe to remove."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical
from textual.content import Content

from refcache import AgentStatus, LogRecord, Repository, UrlList, filter_rows, sort_rows
from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.dialogs.menu import Choice, Menu
from refcache_tui.frame.listing import ListScreen
from refcache_tui.repositories.detail import RepositoryScreen
from refcache_tui.repositories.managing import ManagingScreen
from refcache_tui.repositories.table import (
    RepositoryList,
    holds_lines,
    job_lines,
    repository_verdict,
    workspace_lines,
)
from refcache_tui.repositories.welcome import welcome
from refcache_tui.widgets.drawing import Drawing
from refcache_tui.widgets.filter_bar import FilterBar

_ORDERS = (
    Choice("s", "size", "Size"),
    Choice("n", "name", "Name"),
    Choice("u", "accessed", "Last used"),
    Choice("f", "fetched", "Fetched"),
    Choice("h", "hits", "Hits"),
    Choice("t", "state", "State"),
)
_MOST_JOBS = 40
_NEED_ROWS = ("fetch", "remove", "pin", "largest", "sort_menu")


class RepositoriesScreen(ManagingScreen, ListScreen):
    ORDERS = _ORDERS
    AUTO_FOCUS = "Table"
    CHANGES = ManagingScreen.CHANGES | {"warm", "warm_found", "fetch_all"}
    HELP = (
        "Filter with any of: text, size>1GB, accessed>7d, fetched<1h, hits>100, kind:shallow, "
        "state:used (or idle, in-use, fetching, damaged, pinned). A leading ! negates a term."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter,right,l", "open", "Open", show=False, tooltip="Open the repository"),
        Binding("w", "warm", "Warm", tooltip="Warm: add repositories to the cache"),
        Binding("W", "warm_found", "Warm found", tooltip="Warm what jobs here build and the cache lacks"),
        Binding("f", "fetch", "Fetch", tooltip="Fetch this, or all that are marked"),
        Binding("F", "fetch_all", "Fetch all", show=False, tooltip="Fetch every mirror in the list"),
        Binding("d,delete", "remove", "Remove", tooltip="Remove this, or all that are marked"),
        Binding("p", "pin", "Pin", tooltip="Pin or unpin: a pin prevents removal"),
        Binding("m", "maintain", "Maintain", show=False, tooltip="Maintain this, or all that are marked"),
        Binding("space", "mark", "Mark", show=False, tooltip="Mark or unmark this row"),
        Binding("asterisk", "mark_all", "Mark all", show=False, tooltip="Mark or unmark every row"),
        Binding("slash", "filter", "Filter", tooltip="Filter the list"),
        Binding("L", "largest", "Why large", tooltip="Why is it so large? Its largest paths"),
        Binding("o", "sort_menu", "Sort", tooltip="Sort; the same column again reverses"),
        Binding("O", "other_cache", "Open another cache", show=False),
        Binding("escape", "clear", "Clear", show=False, tooltip="Clear the filter, then the marks"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self._ordered: list[Repository] = []
        self.filter = FilterBar(
            "text  size>1GB  accessed>7d  state:used  kind:snapshot",
            lambda terms: filter_rows(list[Repository](), terms, 0),
        )
        self._agents: list[AgentStatus] | None = None
        self._jobs: list[LogRecord] = []
        self.table: RepositoryList = RepositoryList(self.ui.clock)

    def _card(
        self, title: str, draw: Callable[[Repository, float, int], list[Content]], id: str | None = None
    ) -> Drawing:
        def lines(width: int, height: int) -> list[Content]:
            return draw(self.table.current, self.ui.clock(), width) if self.table.current else []

        return Drawing(lines, title, classes="card", id=id)

    def compose_body(self) -> ComposeResult:
        yield self.filter
        yield self.table
        yield Drawing(lambda width, _: [self._offer()], id="offer")
        yield Horizontal(
            Vertical(
                self._card("In the cache", holds_lines),
                self._card(
                    "Workspaces",
                    lambda row, now, width: workspace_lines(row, self.ui.view, now, width),
                    "builders",
                ),
            ),
            Drawing(
                lambda *_: job_lines(self._jobs, self.ui.clock()), "Recent jobs", classes="card", id="jobs"
            ),
            id="preview",
        )
        yield Drawing(lambda width, _: [self._status()], id="status")

    def show_body(self) -> None:
        view = self.ui.view
        self._ordered = sort_rows(view.repositories, self.sort, reverse=self.reversed)
        self.table.largest = max((row.size_bytes for row in self._ordered), default=0) or 1
        self.table.workspaces = view.workspaces
        self.table.marked &= {row.repository for row in self._ordered}
        self.table.sorted_by = (self.sort, "▲" if self.reversed != (self.sort == "name") else "▼")
        # While rows are still arriving, a cursor that nobody has moved stays on the largest.
        self._show_rows(follow=self.follows or self.table.cursor > 0)
        self.follows = not view.loading and all(row.measured for row in self._ordered)
        self.query_one("#offer").display = bool(view.repositories and self._not_cached() and not self.refusal)
        self.refresh_bindings()
        if not (view.loading or view.repositories):
            self.in_background("agents", self.ui.cache.agents, self._show_agents)

    def _show_agents(self, agents: list[AgentStatus]) -> None:
        self._agents = agents
        self._show_rows(follow=True)

    def _not_cached(self) -> dict[str, str]:
        """The repositories that jobs here build and that have no mirror: their names and URLs."""
        view = self.ui.view
        mirrored = {row.repository for row in view.repositories if row.mirror}
        return {name: url for name, url in view.found.items() if name not in mirrored}

    def _offer(self) -> Content:
        lacking = count(len(self._not_cached()), "repository", "repositories")
        return look.line(
            (f"Jobs here also build {lacking} with no mirror.", look.MUTED), self.hints("warm_found")
        )

    def _show_rows(self, *, follow: bool, only_rearranged: bool = False) -> None:
        self.table.show(
            filter_rows(self._ordered, self.filter.terms, self.ui.clock()),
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
            if self._ordered:
                self.table.redraw(changed)
            else:
                self._show_rows(follow=True)

    def on_table_moved(self) -> None:
        self.query_one("#status").refresh()
        preview, row = self.query_one("#preview"), self.table.current
        preview.display = bool(row) and self.has_class("-tall")
        # The list takes what it needs, unless that leaves too little for the cards.
        rows = min(len(self._ordered) + 2, self.size.height - 19)
        self.table.styles.height = rows if preview.display else "1fr"
        if row and preview.display:
            self.query(".card").refresh()
            self.in_background("jobs", partial(self.ui.cache.log, row.url, limit=_MOST_JOBS), self._show_jobs)

    def _show_jobs(self, records: list[LogRecord]) -> None:
        # A job that fetched is listed by its fetch, which says more.
        fetching = {record.job for record in records if record.action != "job"}
        self._jobs = [record for record in records if record.action != "job" or record.job not in fetching]
        self.query_one("#jobs").refresh()

    def on_resize(self, event: events.Resize) -> None:
        self.call_after_refresh(self.on_table_moved)

    def _status(self) -> Content:
        chosen = self.choice_line(
            lambda rows: f", {format_size(sum(row.size_bytes for row in rows))}",
            count(len(self._ordered), "repository", "repositories"),
            self.hints("fetch", "remove", "pin", "maintain"),
        )
        row = self.table.current
        return chosen or (
            repository_verdict(row, self.ui.view, read_only=self.ui.read_only) if row else Content("")
        )

    def _placeholder(self) -> list[Content]:
        view = self.ui.view
        if view.loading or (view.problem and not view.stats):
            return [
                look.text("Reading the cache…" if view.loading else "The cache can't be read.", look.MUTED)
            ]
        if view.repositories:
            return [look.NO_MATCH]
        if self.table.busy:
            return [
                look.text("The first repository is on its way. It appears here once it is whole.", look.MUTED)
            ]
        ui, found = self.ui, list(self._not_cached())
        return welcome(ui.cache.path, ui.other_caches, self._agents, found, read_only=ui.read_only)

    def chosen(self) -> Sequence[Repository]:
        return self.table.chosen

    def pointed_at(self) -> Repository | None:
        return self.table.current

    def acted(self) -> None:
        self.table.set_marks(())

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        if action == "other_cache":
            return not self.ui.view.repositories and bool(self.ui.other_caches)
        is_empty = not (self.ui.view.loading or self.ui.view.repositories)
        return not (is_empty and action in _NEED_ROWS) and super().check_action(action, parameters)

    def action_other_cache(self) -> None:
        choices = [
            Choice(letter, str(path), look.tail(path, 60))
            for letter, path in zip("abcdefgh", self.ui.other_caches, strict=False)
        ]
        self.app.push_screen(Menu("Open which cache?", choices), self.ui.move_to)

    def action_open(self) -> None:
        if self.table.current:
            self.app.push_screen(RepositoryScreen(self.table.current))

    def on_table_opened(self) -> None:
        self.action_open()

    def action_warm(self) -> None:
        self.ui.ask_what_to_warm()

    def action_warm_found(self) -> None:
        from refcache_tui.dialogs.add import warming_cost  # slow to import

        found = self._not_cached()
        if not found:
            self.ui.tell("Every repository that jobs here build has a mirror. w warms any other.")
        elif warming_cost(self.ui.view, list(found)):
            self.ui.ask_what_to_warm("\n".join(found.values()), list(found))
        else:
            self.ui.operations.warm(UrlList(tuple(found.values()), ()), recursive=False, lfs=False)

    def action_fetch_all(self) -> None:
        self.ui.operations.fetch([row for row in self.table.rows if row.mirror])

    def on_filter_bar_changed(self) -> None:
        self._show_rows(follow=not self.filter.terms, only_rearranged=True)
