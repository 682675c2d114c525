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
        # Looking at a steady pace keeps a hundred answers from queueing ahead of a key.
        self.set_interval(_LOOK_SECONDS, self._look)

    def _look(self) -> None:
        # Not `is_current`, which also holds for the screen underneath: that would take the news.
        if not self.is_in_sight:
            return
        if self.board.changed:
            self.board.changed = False
            self.query("#summary").refresh()
            self.show_body()
        else:
            self.show_progress()

    def show_progress(self) -> None:
        """No host has answered or finished, but time has passed."""
