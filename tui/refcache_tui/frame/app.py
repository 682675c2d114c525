"""What a screen may ask of the application. This imports no screen, so every screen can import it."""

from __future__ import annotations

import os
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Literal

from textual.content import Content

from refcache import AgentStatus, Cache, find_caches
from refcache_tui import look
from refcache_tui.dialogs.confirm import Confirm
from refcache_tui.frame.terminal import OrderedKeysApp, run_in_terminal
from refcache_tui.work.feed import Feed
from refcache_tui.work.operations import Operations
from refcache_tui.work.tasks import Tasks
from refcache_tui.work.view import View

Severity = Literal["information", "warning", "error"]
_LOOKS = {
    "information": ("•", look.ACCENT, 6),
    "warning": ("!", look.CAUTION, 6),
    "error": ("✗", look.BAD, 12),
}


@dataclass
class Notice:
    """A message for the user. It gets its own lines, because a toast would cover rows."""

    words: str
    severity: Severity
    seconds_shown: float = 0

    @property
    def is_read(self) -> bool:
        return self.seconds_shown >= _LOOKS[self.severity][2]

    def draw(self) -> Content:
        mark, style, _ = _LOOKS[self.severity]
        return look.line((f"{mark} ", f"bold {style}"), (look.from_home(self.words)[:400], style))


class CacheApp(OrderedKeysApp):
    SECTIONS: ClassVar[tuple[str, ...]]  # in the order of their keys
    feed: Feed
    tasks: Tasks
    operations: Operations

    def __init__(self, cache: Cache, *, demo: bool, host: str, clock: Callable[[], float]) -> None:
        super().__init__()
        self.cache = cache
        self.clock = clock
        self.host = host or os.uname().nodename.partition(".")[0]
        self.read_only = not cache.writable
        self.badge = "DEMO" if demo else "READ-ONLY" if self.read_only else ""
        self.view = View()
        self.notice: Notice | None = None
        self.next_cache: str | None = None  # the cache to open once this app has ended
        self._demo = demo

    @property
    def why_read_only(self) -> str:
        return f"{self.cache.path} is open read-only: you asked for that, or it can't be written to."

    @cached_property
    def other_caches(self) -> list[Path]:
        return [] if self._demo else [path for path in find_caches() if path != self.cache.path]

    def move_to(self, cache: str | None) -> None:
        if cache and self.tasks.active(ours=True):
            self.tell("Work is running on this cache. Wait for it, or stop it in Activity.", "warning")
        elif cache:
            self.next_cache = cache
            self.exit()

    def ask_what_to_warm(self, text: str = "", found: Sequence[str] = ()) -> None:
        # Imported here, since its text area would add a tenth to the time that the UI takes to start.
        from refcache_tui.dialogs.add import Addition, AddScreen, warming_cost

        def warm(addition: Addition | None) -> None:
            if addition:
                self.operations.warm(addition.listed, recursive=addition.recursive, lfs=addition.lfs)

        caution = warming_cost(self.view, found)
        self.push_screen(AddScreen(self.cache.credentials.server_url, text, caution=caution), warm)

    def set_up(self, agent: AgentStatus) -> None:
        """Ask, and then hand the terminal to `refcache setup`, which has questions of its own."""
        arguments = agent.setup_arguments

        def run(agreed: bool | None) -> None:
            if agreed and self._demo:
                self.tell("The demo's agents are made up, so there is nothing to change.")
            elif agreed:
                with self.suspend():
                    run_in_terminal(*arguments)
                self.feed.rescan()

        body = [
            look.text("This changes the agent's settings, so that its jobs' git uses the cache. It runs:"),
            look.text(f"refcache {shlex.join(arguments)}", look.ACCENT),
            Content(""),
            look.text("That says what it changed, and refcache setup --undo reverses it.", look.MUTED),
        ]
        self.push_screen(Confirm(f"Set up {agent.name}?", body, "Set up"), run)

    def tell(self, words: str, severity: Severity = "information") -> None:
        """Put a sentence above the keys for a while, in place of the last one."""
        raise NotImplementedError

    def open_repository(self, name: str) -> None:
        raise NotImplementedError

    async def list_repositories(self, terms: str) -> None:
        raise NotImplementedError

    async def action_section(self, name: str) -> None:
        while name == self.current_mode and len(self.screen_stack) > 1:
            await self.pop_screen()
        await self.switch_mode(name)

    async def action_home(self) -> None:
        await self.action_section(self.DEFAULT_MODE)
