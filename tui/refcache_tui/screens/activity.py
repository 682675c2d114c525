"""Activity: queued, running and finished work, ours and other processes'."""

from __future__ import annotations

from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.content import Content
from textual.widgets import Static

from refcache.formatting import format_ago
from refcache_tui import look
from refcache_tui.screens.base import CacheScreen
from refcache_tui.tasks import Status, Task
from refcache_tui.widgets import progress
from refcache_tui.widgets.table import Column, Table

_MARKS = {
    Status.RUNNING: ("▶", look.ACCENT),
    Status.QUEUED: ("·", look.MUTED),
    Status.DONE: ("✓", look.GOOD),
    Status.FAILED: ("✗", look.BAD),
    Status.CANCELLED: ("-", look.CAUTION),
    Status.ENDED: ("•", look.MUTED),
}


class ActivityScreen(CacheScreen):
    SECTION = "activity"
    AUTO_FOCUS = "Table"
    SHOWS_PROGRESS = False
    CHANGES = frozenset({"repair", "edit"})
    HELP = "The work of CI jobs shows here too, but only they can cancel it. Tab moves to the log."
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("c", "cancel", "Cancel", tooltip="Cancel this task"),
        Binding("C", "cancel_all", "Cancel all", show=False, tooltip="Cancel all of your tasks"),
        Binding(
            "enter", "retry", "Retry", key_display="enter", tooltip="Try a failed or cancelled task again"
        ),
        Binding("e", "edit", "Edit", tooltip="Edit the URL, and warm that"),
        Binding("x", "clear", "Clear", tooltip="Clear finished tasks from the list"),
        Binding("v", "doctor", "Doctor", tooltip="Check the whole cache"),
        Binding("R", "repair", "Repair", tooltip="Check the whole cache, and repair it"),
        Binding(
            "escape", "app.section('repositories')", "Back", show=False, tooltip="Back to the repositories"
        ),
    ]

    def __init__(self) -> None:
        super().__init__()
        columns: list[Column[Task]] = [
            Column("Task", 8, lambda task, _: look.text(task.action)),
            Column("Of", 14, lambda task, room: look.repository_name(task.subject, room), 2, 60),
            Column(
                "By",
                8,
                lambda task, _: look.text(task.owner, look.MUTED if task.run else look.SPECIAL),
                2,
                24,
                needs=70,
            ),
            Column("Progress", 20, self._draw_progress_cell, 7),
            Column("Time", 14, self._draw_time, right=True, needs=140),
        ]
        self.table: Table[Task] = Table(
            columns, lambda task: task.number, mark=lambda task: look.text(*_MARKS[task.status])
        )
        self._logged: tuple[Task | None, list[str]] | None = None

    def compose_body(self) -> ComposeResult:
        yield self.table
        with VerticalScroll(id="log", classes="card"):
            yield Static()

    def show_tasks(self) -> None:
        super().show_tasks()
        empty = [
            look.text("Nothing is running.", "bold"),
            look.text("Your fetches and prunes show here, and so do those of CI jobs.", look.MUTED),
        ]
        # At the top, the cursor watches whatever is newest, but never slips off work that `c` would cancel.
        watched = self.table.current in self.ui.tasks.active(ours=True)
        self.table.show(
            self.ui.tasks.ordered(),
            empty,
            follow=watched or self.table.cursor > 0,
        )
        self.on_table_moved()

    def on_table_moved(self) -> None:
        task, pane = self.table.current, self.query_one("#log", VerticalScroll)
        pane.display = task is not None
        logged = (task, list(task.log.copy()) if task else [])
        if task:
            figures = (
                [progress.phase(task), *progress.transfer(task)]
                if task.status is Status.RUNNING
                else [task.status.value]
            )
            pane.border_title = look.text(f"{task.action} {task.subject}")
            pane.border_subtitle = look.text("  ".join(figures))
        if logged != self._logged:
            self._logged = logged
            pane.query_one(Static).update(look.lines([look.text(row) for row in logged[1]]))
            pane.scroll_end(animate=False)

    def _draw_progress_cell(self, task: Task, room: int) -> Content:
        if task.status is not Status.RUNNING:
            return look.text(
                task.summary or task.status.value, look.BAD if task.status is Status.FAILED else look.MUTED
            )
        # The figures of the selected task are all under its log, so here they give way first.
        figures = progress.transfer(task)[: 3 if room >= 66 else 2 if room >= 31 else 1]
        phase = look.fit(look.text(progress.phase(task), look.MUTED), 19) if room >= 52 else Content("")
        meter = min(max(room - phase.cell_length - (32 if room >= 66 else 21), 12), 40)
        return look.line(phase, progress.meter(task, meter), "  " + "  ".join(figures))

    def _draw_time(self, task: Task, room: int) -> Content:
        if task.status is Status.RUNNING:
            return look.text(look.duration(self.ui.clock() - task.started))
        return look.text(format_ago(task.finished, self.ui.clock()) if task.finished else "", look.MUTED)

    def action_cancel(self) -> None:
        if not (task := self.table.current) or not task.active:
            return
        if task.run:
            self.ui.tasks.cancel(task)
        else:
            self.ui.tell(f"That belongs to {task.owner}, and stopping it would fail its job.", "warning")
        self.show_tasks()

    def action_cancel_all(self) -> None:
        for task in reversed(self.ui.tasks.active(ours=True)):
            self.ui.tasks.cancel(task)
        self.show_tasks()

    def action_retry(self) -> None:
        if (task := self.table.current) and task.run and task.status in (Status.FAILED, Status.CANCELLED):
            self.ui.tasks.retry(task)

    def action_edit(self) -> None:
        if task := self.table.current:
            self.ui.ask_what_to_add(task.url)

    def action_clear(self) -> None:
        self.ui.tasks.forget(self.table.rows)
        self.show_tasks()

    def action_doctor(self) -> None:
        self.ui.operations.doctor(None, repair=False)

    def action_repair(self) -> None:
        self.ui.operations.doctor(None, repair=True)
