"""What the screens of the Hosts section share: their header is about the fleet, and not about this cache."""

from __future__ import annotations

from textual.content import Content

from refcache_tui.frame.header import title_line
from refcache_tui.frame.screen import CacheScreen
from refcache_tui.hosts.board import Board
from refcache_tui.hosts.table import fleet_summary

_LOOK_SECONDS = 0.2


class FleetScreen(CacheScreen):
    SECTION = "hosts"
    SHOWS_PROGRESS = False
    board: Board

    @property
    def refusal(self) -> str:
        return "The hosts are open read-only, as you asked." if self.board.read_only else ""

    def draw_title(self, width: int) -> Content:
        return title_line("", self.board.source, "READ-ONLY" if self.refusal else "", width)

    def draw_summary(self, width: int) -> Content:
        return fleet_summary(self.board.rows, width)

    def on_mount(self) -> None:
        # Polling at a steady pace keeps a hundred answers from being queued ahead of a key press.
        self.set_interval(_LOOK_SECONDS, self._look)

    def _look(self) -> None:
        # `is_current` is also true for the screen underneath, which would then reset `board.changed` before
        # the visible screen saw it.
        if not self.is_in_sight:
            return
        if self.board.changed:
            self.board.changed = False
            self.query("#summary").refresh()
            self.show_body()
        else:
            self.show_progress()

    def show_progress(self) -> None:
        """Called on each poll in which no host has answered or finished."""
