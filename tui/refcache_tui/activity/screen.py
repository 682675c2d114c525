"""Activity: what any process is doing now, continuing into what each has done."""

from __future__ import annotations

from functools import partial
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.content import Content
from textual.timer import Timer
from textual.widgets import Static

from refcache import LogRecord
from refcache_tui import look
from refcache_tui.activity.table import (
    Happening,
    TimelineTable,
    extra_fields,
    status_of,
    subject_of,
    timeline,
    title_of,
)
from refcache_tui.frame.screen import CacheScreen
from refcache_tui.widgets import progress
from refcache_tui.widgets.drawing import Drawing
from refcache_tui.widgets.filter_bar import FilterBar
from refcache_tui.work.tasks import Status, Task

_FIRST_RECORDS = 500
# Of letters that come this close together, only the last starts a search.
_BURST_SECONDS = 0.03


class ActivityScreen(CacheScreen):
    SECTION = "activity"
    AUTO_FOCUS = "Table"
    SHOWS_PROGRESS = False
    CHANGES = frozenset({"repair", "edit"})
    HELP = (
        "The filter searches the whole history for words: a job, a repository, a ref, miss, waited. "
        "A leading ! negates one. Only a job can stop its own work. Tab moves to the extra_fields."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("slash", "filter", "Filter", tooltip="Search the history"),
        Binding("exclamation_mark", "failed", "Failures", tooltip="Show only failures, or everything again"),
        Binding("enter", "open", "Open", show=False, tooltip="Retry your task, or open the repository"),
        Binding("e", "edit", "Edit and retry", show=False, tooltip="Edit the URL, and warm that"),
        Binding("x", "stop", "Stop", show=False, tooltip="Stop this task"),
        Binding("X", "stop_all", "Stop all", show=False, tooltip="Stop all of your tasks"),
        Binding("ctrl+l", "clear", "Clear", show=False, tooltip="Clear finished tasks; the history stays"),
        Binding("v", "doctor", "Doctor", tooltip="Doctor: check the whole cache"),
        Binding("R", "repair", "Repair", tooltip="Check the whole cache, and repair it"),
        Binding("escape", "leave", "Back", show=False, tooltip="Clear the filter, or go back"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self.table = TimelineTable(self.ui.clock)
        self.filter = FilterBar("a job, a repository, a ref, miss, waited, !hit")
        self._failed_only = False
        self._records: list[LogRecord] | None = None
        self._limit = _FIRST_RECORDS
        self._search_soon: Timer | None = None
        self._described: object = None

    def compose_body(self) -> ComposeResult:
        yield self.filter
        yield self.table
        with VerticalScroll(id="log", classes="card"):
            yield Static()
        yield Drawing(lambda width, _: [self._status()], id="status")

    def on_screen_resume(self) -> None:
        self.show_history()

    def show_history(self, *, from_the_top: bool = False) -> None:
        def show(records: list[LogRecord]) -> None:
            self._records = records
            self.show_tasks()

        if from_the_top:
            self._limit = _FIRST_RECORDS
            self.table.action_move(-self.table.cursor)
        read = partial(
            self.ui.cache.log, failed=self._failed_only, filter=self.filter.terms, limit=self._limit
        )
        self.in_background("history", read, show)

    def show_tasks(self) -> None:
        super().show_tasks()
        rows = timeline(
            self.ui.tasks.ordered(), self._records or (), self.filter.terms, failed=self._failed_only
        )
        # At the top, the cursor watches whatever is newest, but never slips off work that `x` would stop.
        watched = self.table.current in self.ui.tasks.active(ours=True)
        self.table.show(rows, self._placeholder(), follow=watched or self.table.cursor > 0)
        self._describe(self.table.current)

    def _placeholder(self) -> list[Content]:
        if self._records is None:
            return [look.text("Reading the history…", look.MUTED)]
        if self.filter.terms or self._failed_only:
            return [look.line("Nothing matches. ", ("esc", look.KEY), " shows everything.")]
        return [
            look.text("Nothing has happened yet.", "bold"),
            look.text("Checkouts, fetches and removals by any process show here for 30 days.", look.MUTED),
        ]

    def on_table_moved(self) -> None:
        self._describe(self.table.current)
        if len(self._records or ()) >= self._limit and self.table.cursor >= len(self.table.rows) - 100:
            self._limit *= 4
            self.show_history()

    def _describe(self, row: Happening | None) -> None:
        pane = self.query_one("#log", VerticalScroll)
        pane.display = row is not None
        self.query_one("#status").refresh()
        if row is None:
            return
        if isinstance(row, LogRecord):
            figures = [row.outcome]
        else:
            running = row.status is Status.RUNNING
            figures = [progress.phase(row), *progress.transfer(row)] if running else [row.status.value]
        pane.border_title = look.text(title_of(row))
        pane.border_subtitle = look.text("  ".join(figures))
        lines = extra_fields(row)
        if (row, lines) != self._described:
            self._described = (row, lines)
            pane.query_one(Static).update(look.lines(lines))
            pane.scroll_end(animate=False) if isinstance(row, Task) else pane.scroll_home(animate=False)

    def _status(self) -> Content:
        row, more = self.table.current, len(self._records or ()) >= self._limit
        what = "failures" if self._failed_only else "matches" if self.filter.terms else "rows"
        counted = look.text(f"{what.title()}: {len(self.table.rows):,}{'+' * more}", look.MUTED)
        if row is None:
            return counted
        if task := self._our_task():
            if task.active:
                return counted + self.hints("stop", "stop_all")
            if self._can_retry(task):
                counted += look.keys(("enter", "Retry"))
        if status_of(row) is Status.FAILED and row.url and row.action != "remove":
            counted += self.hints("edit") + look.keys(*[("T", "Give a token")] * bool(self.refused_by))
        return counted

    def _our_task(self) -> Task | None:
        row = self.table.current
        return row if isinstance(row, Task) and row.run else None

    def _can_retry(self, task: Task) -> bool:
        return task.status in (Status.FAILED, Status.CANCELLED)

    @property
    def refused_by(self) -> str:
        task = self._our_task()
        return task.refused_by if task else ""

    def action_filter(self) -> None:
        self.filter.edit()

    def on_filter_bar_changed(self) -> None:
        if self._search_soon:
            self._search_soon.stop()
        self._search_soon = self.set_timer(_BURST_SECONDS, partial(self.show_history, from_the_top=True))

    def action_failed(self) -> None:
        self._failed_only = not self._failed_only
        self.show_history(from_the_top=True)

    async def action_leave(self) -> None:
        if self.filter.display:
            self.filter.put("")
        elif self._failed_only:
            self.action_failed()
        else:
            await self.ui.action_home()

    def on_table_opened(self) -> None:
        self.action_open()

    def action_open(self) -> None:
        if (task := self._our_task()) and self._can_retry(task):
            self.ui.tasks.retry(task)
        elif (row := self.table.current) and row.url:
            self.ui.open_repository(subject_of(row))

    def action_edit(self) -> None:
        if (row := self.table.current) and row.url:
            self.ui.ask_what_to_warm(row.url)

    def action_stop(self) -> None:
        if not isinstance(task := self.table.current, Task) or not task.active:
            return
        if task.run:
            self.ui.tasks.cancel(task)
        elif task.action == "fill":
            self.ui.tell("This mirror fills in a process of its own, at low priority.")
        else:
            self.ui.tell(f"That belongs to {task.owner}, and stopping it would fail its job.", "warning")
        self.show_tasks()

    def action_stop_all(self) -> None:
        for task in reversed(self.ui.tasks.active(ours=True)):
            self.ui.tasks.cancel(task)
        self.show_tasks()

    def action_clear(self) -> None:
        self.ui.tasks.forget(self.ui.tasks.ordered())
        self.show_tasks()

    def action_doctor(self) -> None:
        self.ui.operations.doctor(None, repair=False)

    def action_repair(self) -> None:
        self.ui.operations.doctor(None, repair=True)
