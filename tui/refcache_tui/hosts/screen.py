"""Hosts: a row for each machine, fullest first."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.content import Content
from textual.widgets import Static

from refcache import HostStats, Trouble
from refcache.formatting import count, printable
from refcache_tui import look
from refcache_tui.dialogs.add import Addition, AddScreen
from refcache_tui.dialogs.menu import Choice
from refcache_tui.frame.listing import ListScreen
from refcache_tui.hosts.base import FleetScreen
from refcache_tui.hosts.board import Board, HostRow
from refcache_tui.hosts.prune import FleetPruneScreen
from refcache_tui.hosts.table import HostTable, can_go, host_details
from refcache_tui.widgets.drawing import Drawing
from refcache_tui.widgets.filter_bar import FilterBar

_ORDERS: dict[Choice, Callable[[HostStats], Any]] = {
    Choice("d", "disk", "Disk"): lambda stats: (-round(stats.fullness, 2), -stats.size_bytes),
    Choice("t", "full", "Time until full"): lambda stats: (
        stats.full_in_seconds is None,
        stats.full_in_seconds,
    ),
    Choice("n", "name", "Name"): lambda stats: 0,
    Choice("c", "cache", "Git cache"): lambda stats: -stats.size_bytes,
    Choice("i", "idle", "Can be freed"): lambda stats: -(can_go(stats) or 0),
    Choice("h", "hits", "Hit rate"): lambda stats: -(stats.hit_rate or 0),
    Choice("f", "failures", "Failures"): lambda stats: -stats.recent_failures,
    Choice("v", "version", "Version"): lambda stats: stats.version,
}


class HostsScreen(FleetScreen, ListScreen):
    ORDERS = _ORDERS
    AUTO_FOCUS = "Table"
    CHANGES = frozenset({"warm", "prune", "stop"})
    HELP = (
        "Can be freed counts the idle items that jobs can download or build again. "
        "Hits is the share of requests that "
        "the cache served, and Fails counts the last 7 days. Sections 1 to 5 are about this machine."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "open", "Open", key_display="enter", tooltip="Open the host's own UI; q comes back"),
        Binding("space", "mark", "Mark", tooltip="Mark or unmark this row"),
        Binding("asterisk", "mark_all", "Mark all", show=False, tooltip="Mark or unmark every row"),
        Binding("w", "warm", "Warm", tooltip="Warm this host, or all that are marked"),
        Binding("P", "prune", "Prune", tooltip="Prune this host, or all that are marked"),
        Binding("x", "stop", "Stop", show=False, tooltip="Stop warming this, or all that are marked"),
        Binding("r", "rescan", "Refresh", tooltip="Ask every host again"),
        Binding("slash", "filter", "Filter", tooltip="Filter by name, group, trouble or version"),
        Binding("o", "sort_menu", "Sort", show=False, tooltip="Sort; the same column again reverses"),
        Binding("escape", "clear", "Clear", show=False, tooltip="Clear the filter, then the marks"),
    ]

    def __init__(self, board: Board) -> None:
        super().__init__()
        self.board = board
        self.filter = FilterBar("a name, a group, a trouble or a version; !word leaves out")
        self.table: HostTable = HostTable(max(len(row.host.name) for row in board.rows))
        self._details = Static(id="host-details")
        self._shown: object = None

    def compose_body(self) -> ComposeResult:
        if remarks := (*self.board.listed.problems, *self.board.listed.notes):
            more = f" ({len(remarks) - 1} more: see `refcache hosts`)" if len(remarks) > 1 else ""
            yield Static(look.text(look.from_home(remarks[0]) + more), id="host-remarks")
        yield self.filter
        yield self.table
        yield self._details
        yield Drawing(lambda width, _: [self._status()], id="status")

    def show_body(self) -> None:
        order = next(key for choice, key in _ORDERS.items() if choice.value == self.sort)
        rows = [row for row in self.board.rows if _matches(row, self.filter.terms)]
        if self.sort == "name":
            rows.sort(key=lambda row: row.host.name.casefold(), reverse=self.reversed)
        else:
            ranks = {row: order(stats) for row in rows if (stats := row.stats)}
            rest = sorted((row for row in rows if row not in ranks), key=lambda row: row.error is None)
            rows = [*sorted(ranks, key=ranks.__getitem__, reverse=self.reversed), *rest]
        self.table.sorted_by = (
            self.sort,
            "▲" if self.reversed != (self.sort in ("name", "version", "full")) else "▼",
        )
        # While answers are arriving, a cursor that nobody has moved stays on the fullest host.
        if rows != self.table.rows or not (rows and self.follows):
            self.table.show(rows, [look.NO_MATCH], follow=self.follows, only_rearranged=True)
        self.show_progress()

    def show_progress(self) -> None:
        self.table.redraw_changed()
        self._show_current()

    def _show_current(self) -> None:
        row, details = self.table.current, self._details
        lines = look.lines(host_details(row, details.size.width) if row else [])
        shown = (row, lines.plain, lines.spans, self._status().plain)
        if shown != self._shown:
            self._shown = shown
            details.border_title = look.text(row.host.name if row else "")
            details.update(lines, layout=False)
            self.query_one("#status").refresh()

    def _status(self) -> Content:
        stop = self.hints("stop") if any(row.job and row.job.total for row in self.table.chosen) else None
        if (working := self.board.working) and not self.table.marked_rows:
            return look.line((f"Working on {count(len(working), 'host')}", look.ACCENT), stop or "")
        hosts = count(len(self.board.rows), "host")
        if chosen := self.choice_line(lambda rows: "", hosts, stop or self.hints("warm", "prune")):
            return chosen
        return look.text("Enter opens this host's own UI, and q there comes back.", look.MUTED)

    def on_resize(self, event: events.Resize) -> None:
        self.call_after_refresh(self._show_current)

    def on_table_moved(self) -> None:
        self.follows = True
        self._show_current()

    def on_table_opened(self) -> None:
        self.action_open()

    def action_open(self) -> None:
        if not (row := self.table.current):
            return
        self.follows = True
        with self.app.suspend():
            print(f"Opening {printable(row.host.name)}...", flush=True)
            # After a failure, wait for Enter. Our screen would otherwise cover the error on the terminal.
            if (
                self.board.fleet.open_ui(row.host, read_only=self.board.read_only, labelled=row.is_current)
                > 0
            ):
                print("Press Enter to go back to the hosts.", flush=True)
                sys.stdin.buffer.readline()
        self.board.ask([row])

    def _ready(self, *also: Trouble) -> list[HostRow]:
        """Those of the chosen hosts that can take work now."""
        chosen = self.table.chosen
        ready = [row for row in chosen if not row.job and (row.stats or row.trouble in also)]
        if chosen and not ready:
            busy = any(row.job for row in chosen)
            self.ui.tell(
                "Wait for the work there to end." if busy else "Choose a host that has answered.", "warning"
            )
        self.follows = True
        return ready

    def _subject(self, rows: Sequence[HostRow]) -> str:
        left_out = len(self.table.chosen) - len(rows)
        subject = rows[0].host.name if len(rows) == 1 else count(len(rows), "host")
        return f"{subject} (skipping {left_out:,} busy or in trouble)" if left_out else subject

    def action_warm(self) -> None:
        def warm(addition: Addition | None) -> None:
            if addition:
                self.board.warm(rows, addition)

        if rows := self._ready(Trouble.NO_CACHE):
            title = f"Warm repositories on {self._subject(rows)}"
            self.app.push_screen(AddScreen(self.board.fleet.server_url, title=title), warm)

    def action_prune(self) -> None:
        if rows := self._ready():
            self.app.push_screen(FleetPruneScreen(self.board, rows, self._subject(rows)))

    def action_stop(self) -> None:
        # Only warming can be stopped. A prune would continue on the host without us.
        for job in [row.job for row in self.table.chosen]:
            if job and job.total:
                job.cancel.cancel()

    def action_rescan(self) -> None:
        for row in self.board.rows:
            row.result = None
        self.board.ask(self.board.rows)

    def on_filter_bar_changed(self) -> None:
        # Clearing a filter leaves the cursor on the host that it found.
        self.follows = not self.filter.terms
        self.show_body()


def _matches(row: HostRow, terms: str) -> bool:
    version = (row.stats.version or "older") if row.stats else ""
    return look.has_words(" ".join((row.host.name, *row.host.groups, row.trouble or "", version)), terms)
