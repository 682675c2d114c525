"""The application: it joins the feed and the tasks to whichever screen is showing."""

from __future__ import annotations

import asyncio
import os
import time
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

from textual.app import SystemCommand
from textual.binding import Binding, BindingType
from textual.screen import Screen

from refcache import Activity, Cache
from refcache.formatting import count
from refcache_tui import look
from refcache_tui.activity.screen import ActivityScreen
from refcache_tui.dialogs.confirm import Confirm
from refcache_tui.dialogs.prompt import Token, TokenScreen
from refcache_tui.disk.screen import DiskScreen
from refcache_tui.frame.app import CacheApp, Notice, Severity
from refcache_tui.frame.header import shown_figures
from refcache_tui.frame.help import HelpScreen, palette_commands
from refcache_tui.frame.screen import CacheScreen
from refcache_tui.prune.screen import PruneScreen
from refcache_tui.repositories.detail import RepositoryScreen
from refcache_tui.repositories.screen import RepositoriesScreen
from refcache_tui.savings.screen import SavingsScreen
from refcache_tui.work.feed import Feed
from refcache_tui.work.operations import Operations
from refcache_tui.work.tasks import Status, Task, Tasks, report_on
from refcache_tui.work.view import View

_REDRAW_SECONDS = 0.15


class RefcacheApp(CacheApp):
    CSS_PATH = "app.tcss"
    TITLE = "refcache"
    DEFAULT_MODE = "disk"
    MODES: ClassVar[dict[str, str | Callable[[], Screen[Any]]]] = {
        screen.SECTION: screen
        for screen in (DiskScreen, RepositoriesScreen, PruneScreen, ActivityScreen, SavingsScreen)
    }
    SECTIONS: ClassVar[tuple[str, ...]] = tuple(MODES)
    BINDINGS: ClassVar[list[BindingType]] = [
        *(
            Binding(str(number), f"section('{name}')", name.title(), show=False)
            for number, name in enumerate(SECTIONS, 1)
        ),
        Binding("r", "rescan", "Look and measure again", show=False),
        Binding("T", "token", "Give a token for private repositories", show=False),
        Binding("t", "toggle_theme", "Switch between dark and light", show=False),
        Binding("colon,ctrl+p", "command_palette", "Command palette", show=False),
        Binding("question_mark", "help", "Help"),
        Binding("q,ctrl+c", "quit", "Quit"),
    ]

    def __init__(
        self, cache: Cache, *, demo: bool = False, host: str = "", clock: Callable[[], float] = time.time
    ) -> None:
        super().__init__(cache, demo=demo, host=host, clock=clock)
        # These callbacks come from other threads, and `call_later` queues them for ours.
        self.feed = Feed(
            cache,
            lambda view: self.call_later(self._show_view, view),
            lambda activities: self.call_later(self._follow, activities),
            lambda: self.call_later(self._show_history),
        )
        self.tasks = Tasks(clock, self._task_started, lambda task: self.call_later(self._task_finished, task))
        self.operations = Operations(cache, self.tasks)
        for theme in (look.DARK, look.LIGHT):
            self.register_theme(theme)
        self.theme = look.LIGHT.name if os.environ.get("REFCACHE_THEME") == "light" else look.DARK.name

    def get_theme_variable_defaults(self) -> dict[str, str]:
        return look.THEME_DEFAULTS

    def get_system_commands(self, screen: Screen[Any]) -> Iterable[SystemCommand]:
        return palette_commands(screen) if isinstance(screen, CacheScreen) else ()

    def on_load(self) -> None:
        # From Python 3.12 Textual starts tasks eagerly. A mode's widgets then mount before their screen is
        # on the stack, and an Input crashes.
        asyncio.get_running_loop().set_task_factory(None)

    def on_mount(self) -> None:
        self._ticker = self.set_interval(_REDRAW_SECONDS, self._show_tasks, pause=True)
        self.set_interval(1, self._age_notice)
        self.feed.start()

    def on_unmount(self) -> None:
        self.stop_work()

    def stop_work(self) -> None:
        self.tasks.stop()
        self.feed.stop()

    def tell(self, words: str, severity: Severity = "information") -> None:
        self._show_notice(Notice(words, severity))

    def _age_notice(self) -> None:
        # A notice doesn't age while a dialog covers it, because nobody can read it then.
        if self.notice and isinstance(self.screen, CacheScreen):
            self.notice.seconds_shown += 1
            if self.notice.is_read:
                self._show_notice(None)

    def _show_notice(self, notice: Notice | None) -> None:
        self.notice = notice
        if screen := self.showing():
            screen.show_notice()

    def showing(self) -> CacheScreen | None:
        """The screen in sight, perhaps behind a dialog."""
        screens = (screen for screen in reversed(self.screen_stack) if isinstance(screen, CacheScreen))
        screen = next(screens, None)
        return screen if screen and screen.is_mounted and screen.is_running and self.is_running else None

    def _show_view(self, view: View) -> None:
        earlier, self.view = self.view, view
        if not (screen := self.showing()):
            return
        if not view.differs_only_in_disks(earlier):
            screen.show_view()
        elif shown_figures(view) != shown_figures(earlier):
            screen.show_disks()

    def _show_history(self) -> None:
        if screen := self.showing():
            screen.show_history()

    def _follow(self, activities: list[Activity]) -> None:
        self.tasks.follow(activities, self.cache.name_of)
        self._ticker.resume()

    def _show_tasks(self) -> None:
        if not self.tasks.active():
            self._ticker.pause()
        if screen := self.showing():
            screen.show_tasks()

    def _task_started(self) -> None:
        self._ticker.resume()

    def _task_finished(self, task: Task) -> None:
        self.feed.rescan()
        self._ticker.resume()
        finished = self.tasks.take_news(task)
        if not isinstance(self.showing(), ActivityScreen) and (report := report_on(finished)):
            self.tell(
                report, "error" if any(each.status is Status.FAILED for each in finished) else "information"
            )

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        if action == "token" and self.read_only:
            return False
        return action not in ("section", "help", "token") or isinstance(self.screen, CacheScreen)

    async def list_repositories(self, terms: str) -> None:
        await self.switch_mode("repositories")
        while not isinstance(self.screen, RepositoriesScreen):
            await self.pop_screen()
        self.screen.filter.put(terms)

    def open_repository(self, name: str) -> None:
        if repository := self.view.find(name):
            self.push_screen(RepositoryScreen(repository))
        else:
            self.tell(f"{name or 'That'} is not in the cache.")

    def action_rescan(self) -> None:
        self.feed.rescan(measure=True)
        self.tell("Looking again. Sizes are measured in the background.")

    def action_token(self) -> None:
        def use(token: Token | None) -> None:
            if token:
                self.operations.give_token(token.server, token.secret)

        screen = self.showing()
        refused = [screen.refused_by if screen else "", *(task.refused_by for task in self.tasks.refused())]
        usual = self.cache.credentials.server_url or "https://github.com"
        self.push_screen(TokenScreen(next(filter(None, refused), usual)), use)

    def action_toggle_theme(self) -> None:
        self.theme = look.LIGHT.name if self.current_theme.dark else look.DARK.name

    def action_help(self) -> None:
        if isinstance(self.screen, CacheScreen):
            self.push_screen(HelpScreen(self.screen))

    async def action_quit(self) -> None:
        if not (ours := self.tasks.active(ours=True)):
            self.exit()
            return
        body = [
            look.text(f"{count(len(ours), 'task')} would be cancelled. The cache stays whole."),
            *(look.text(f"  {task.action} {task.subject}", look.MUTED) for task in ours[:5]),
        ]
        self.push_screen(
            Confirm("Quit while work is running?", body, "Quit"),
            lambda agreed: self.exit() if agreed else None,
        )
