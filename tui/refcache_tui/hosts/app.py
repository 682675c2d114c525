"""The application with Hosts as a sixth section. It starts on that section."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar

from textual.app import SystemCommand
from textual.binding import Binding, BindingType
from textual.screen import Screen

from refcache import Cache
from refcache.formatting import count
from refcache_tui import look
from refcache_tui.app import RefcacheApp
from refcache_tui.dialogs.confirm import Confirm
from refcache_tui.frame.help import key_commands
from refcache_tui.hosts.base import FleetScreen
from refcache_tui.hosts.board import Board
from refcache_tui.hosts.screen import HostsScreen

_OWN_SECTIONS = len(RefcacheApp.SECTIONS)


class HostsApp(RefcacheApp):
    CSS_PATH = ["../app.tcss", "hosts.tcss"]  # type: ignore[assignment]  # noqa: RUF012
    DEFAULT_MODE = "hosts"
    SECTIONS = (*RefcacheApp.SECTIONS, "hosts")
    BINDINGS: ClassVar[list[BindingType]] = [
        *RefcacheApp.BINDINGS[:_OWN_SECTIONS],
        Binding(str(len(SECTIONS)), "section('hosts')", "Hosts", show=False),
        *RefcacheApp.BINDINGS[_OWN_SECTIONS:],
    ]

    def __init__(self, cache: Cache, board: Board) -> None:
        super().__init__(cache)
        self.board = board
        self.add_mode("hosts", lambda: HostsScreen(board))

    def on_mount(self) -> None:
        self.board.ask(self.board.rows)
        self.set_interval(0.3, self._report)

    def _report(self) -> None:
        if self.board.reports:
            report, failed = self.board.reports.pop(0)
            self.tell(report, "error" if failed else "information")

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        if action in ("token", "rescan") and isinstance(self.screen, FleetScreen):
            return False
        return super().check_action(action, parameters)

    def get_system_commands(self, screen: Screen[Any]) -> Iterable[SystemCommand]:
        """On Hosts screens, hide the commands for this machine's cache. They would seem to act on a host."""
        commands = super().get_system_commands(screen)
        return key_commands(screen) if isinstance(screen, FleetScreen) else commands

    async def action_quit(self) -> None:
        if not (working := self.board.working):
            await super().action_quit()
            return
        body = [
            look.text(f"Work is running on {count(len(working), 'host')}. Their caches stay whole."),
            look.text("Warming would stop. A prune that has begun goes on to its end.", look.MUTED),
        ]
        self.push_screen(
            Confirm("Quit while work is running?", body, "Quit"), lambda yes: self.exit() if yes else None
        )
