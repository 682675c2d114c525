"""Activity: the agents and their jobs, what any process is doing now, and what each has done."""

from __future__ import annotations

from functools import partial
from typing import ClassVar

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.content import Content
from textual.timer import Timer
from textual.widgets import Static

from refcache import AgentStatus, LogRecord
from refcache.formatting import count
from refcache_tui import look
from refcache_tui.activity.agents import AgentTable, agent_details
from refcache_tui.activity.table import (
    Happening,
    TimelineTable,
    details_of,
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
# When letters are typed this close together, only the last one starts a search.
_BURST_SECONDS = 0.03
_AGENT_SECONDS = 3


class ActivityScreen(CacheScreen):
    SECTION = "activity"
    AUTO_FOCUS = "#history"
    SHOWS_PROGRESS = False
    CHANGES = frozenset({"repair", "edit", "set_up"})
    HELP = (
        "The filter searches the whole history for words: a job, a repository, a ref, miss, waited. "
        "A leading ! negates one. Only a job can stop its own work. Tab moves to the agents."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("slash", "filter", "Filter", tooltip="Search the history"),
        Binding(
            "exclamation_mark", "failed", "Problems", tooltip="Only what failed or went without the cache"
        ),
        Binding("tab", "app.focus_next", "Agents", tooltip="Move between the history and the agents"),
        Binding("S", "set_up", "Set up", tooltip="Set an agent up, so that its git is cached"),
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
        self.agents = AgentTable(self.ui.clock)
        self._removals: tuple[str, list[LogRecord]] = ("", [])  # of one repository
        self.filter = FilterBar("a job, a repository, a ref, miss, waited, !hit")
        self._failed_only = False
        self._records: list[LogRecord] | None = None
        self._limit = _FIRST_RECORDS
        self._search_soon: Timer | None = None
        self._described: object = None

    def compose_body(self) -> ComposeResult:
        yield self.agents
        yield self.filter
        yield self.table
        with VerticalScroll(id="log", classes="card", can_focus=False):
            yield Static()
        yield Drawing(lambda width, _: [self._status()], id="status")

    def on_mount(self) -> None:
        self.set_interval(_AGENT_SECONDS, self._look_at_agents)

    def on_screen_resume(self) -> None:
        self.show_history()
        self._look_at_agents()

    def _look_at_agents(self) -> None:
        if self.is_in_sight:
            self.in_background("agents", self.ui.cache.agents, self._show_agents)

    def _show_agents(self, agents: list[AgentStatus]) -> None:
        busy_first = sorted(agents, key=lambda agent: (not agent.jobs, agent.cached, agent.name))
        self.agents.show(busy_first, [look.text("No CI agent was found on this machine.", look.MUTED)])
        self.agents.styles.height = len(agents) + 1
        self.agents.can_focus = bool(agents)
        self.refresh_bindings()
        self._describe()

    def show_history(self, *, from_the_top: bool = False) -> None:
        def show(records: list[LogRecord]) -> None:
            self._records = records
            self.show_tasks()

        if from_the_top:
            self._limit = _FIRST_RECORDS
            self.table.action_move(-self.table.cursor)
        read = partial(
            self.ui.cache.log, problems=self._failed_only, filter=self.filter.terms, limit=self._limit
        )
        self.in_background("history", read, show)

    def show_tasks(self) -> None:
        super().show_tasks()
        rows = timeline(
            self.ui.tasks.ordered(), self._records or (), self.filter.terms, failed=self._failed_only
        )
        # A cursor at the top stays on the newest row. But it follows a task of ours, so that `x` doesn't stop
        # a different one.
        watched = self.table.current in self.ui.tasks.active(ours=True)
        self.table.show(rows, self._placeholder(), follow=watched or self.table.cursor > 0)
        self._describe()

    def _placeholder(self) -> list[Content]:
        if self._records is None:
            return [look.text("Reading the history…", look.MUTED)]
        if self.filter.terms or self._failed_only:
            return [look.line("Nothing matches. ", ("esc", look.KEY), " shows everything.")]
        return [
            look.text("Nothing has happened yet.", "bold"),
            look.text("Jobs, their fetches, and every removal show here for 30 days.", look.MUTED),
        ]

    def on_table_moved(self) -> None:
        self._describe()
        if len(self._records or ()) >= self._limit and self.table.cursor >= len(self.table.rows) - 100:
            self._limit *= 4
            self.show_history()

    def on_descendant_focus(self) -> None:
        self._describe()

    def on_resize(self, event: events.Resize) -> None:
        self.call_after_refresh(self._describe)

    def _describe(self) -> None:
        pane, row = self.query_one("#log", VerticalScroll), self.table.current
        agent = self.agents.current if self.agents.has_focus else None
        pane.display = bool(row or agent)
        self.query_one("#status").refresh()
        width, state = self.app.size.width - 6, ""
        if agent:
            title, lines = agent.name, agent_details(agent, self.ui.clock(), width)
        elif row:
            title, lines = title_of(row), details_of(row, self._removals_of(row), width)
            if isinstance(row, Task) and row.status is Status.RUNNING:
                state = "  ".join([progress.phase(row), *progress.transfer(row)])
        else:
            return
        pane.border_title, pane.border_subtitle = look.text(title), look.text(state)
        if (title, lines) != self._described:
            self._described = (title, lines)
            pane.query_one(Static).update(look.lines(lines))
            if isinstance(row, Task) and not agent:
                pane.scroll_end(animate=False)
            else:
                pane.scroll_home(animate=False)

    def _removals_of(self, row: Happening) -> list[LogRecord]:
        """For a miss, the repository's removals, which may explain it. They are read in the background."""
        if not (isinstance(row, LogRecord) and row.result == "miss" and row.url):
            return []

        def take(records: list[LogRecord]) -> None:
            self._removals = (row.url, records)
            self._describe()

        if self._removals[0] != row.url:
            self._removals = (row.url, [])
            self.in_background("removals", partial(self.ui.cache.log, row.url, filter="remove"), take)
        return self._removals[1]

    def _status(self) -> Content:
        row, more = self.table.current, len(self._records or ()) >= self._limit
        what = "problems" if self._failed_only else "matches" if self.filter.terms else "rows"
        counted = look.text(f"{what.title()}: {len(self.table.rows):,}{'+' if more else ''}", look.MUTED)
        if self.agents.rows:
            busy = sum(bool(agent.jobs) for agent in self.agents.rows)
            counted = look.line(f"{busy} of {count(len(self.agents.rows), 'agent')} busy   ", counted)
        if row is None or self.agents.has_focus:
            return counted
        if task := self._our_task():
            if task.active:
                return counted + self.hints("stop", "stop_all")
            if self._can_retry(task):
                counted += look.keys(("enter", "Retry"))
        if status_of(row) is Status.FAILED and row.url and row.action != "remove":
            counted += self.hints("edit")
        if self.refused_by:
            counted += look.keys(("T", "Give a token"))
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

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        if action == "set_up" and all(agent.cached for agent in self.agents.rows):
            return False
        return super().check_action(action, parameters)

    def action_set_up(self) -> None:
        """Set up the agent under the cursor, or else the first one that isn't cached."""
        candidates = [self.agents.current] if self.agents.has_focus else self.agents.rows
        if agent := next((agent for agent in candidates if agent and not agent.cached), None):
            self.ui.set_up(agent)
        else:
            self.ui.tell("That agent is set up already.")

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
        if self.agents.has_focus:
            return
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
            self.ui.tell("A background process is making this mirror, and it can't be stopped here.")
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
