"""What the full screens share: the header, the progress strip, the footer and read-only mode."""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, TypeVar, cast

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding
from textual.containers import Horizontal
from textual.content import Content
from textual.screen import Screen
from textual.widgets import Static
from textual.worker import get_current_worker

from refcache_tui import look
from refcache_tui.frame.app import CacheApp
from refcache_tui.frame.header import section_labels, summary_line, title_line
from refcache_tui.widgets.bars import KeyBar, Tabs
from refcache_tui.widgets.drawing import Drawing
from refcache_tui.widgets.progress import progress_lines
from refcache_tui.work.tasks import in_words

T = TypeVar("T")
_SMALLEST = (50, 12)


class CacheScreen(Screen[None]):
    SECTION: ClassVar[str]  # the numbered section that this screen belongs to
    CHANGES: ClassVar[frozenset[str]] = frozenset()  # the actions that read-only mode refuses
    SHOWS_PROGRESS: ClassVar[bool] = True
    SHOWS_SUMMARY: ClassVar[bool] = True
    HELP: ClassVar[str] = ""
    HORIZONTAL_BREAKPOINTS = [(0, "-narrow"), (150, "-wide")]  # noqa: RUF012
    VERTICAL_BREAKPOINTS = [(0, "-short"), (34, "-tall")]  # noqa: RUF012

    def __init__(self) -> None:
        super().__init__()
        # Mounting a screen already applies its styles. Without this line, Textual also parses all CSS twice
        # on the first visit to a section.
        self._css_update_count = getattr(self.app, "_css_update_count", -1)
        self._turns: dict[str, threading.Lock] = defaultdict(threading.Lock)

    @property
    def ui(self) -> CacheApp:
        return cast(CacheApp, self.app)

    def compose(self) -> ComposeResult:
        with Horizontal(id="top"):
            yield Drawing(lambda width, _: [self.draw_title(width)], id="title")
            yield Tabs(id="sections")
        if self.SHOWS_SUMMARY:
            yield Drawing(lambda width, _: [self.draw_summary(width)], id="summary")
        yield Static(id="problem")
        yield from self.compose_body()
        yield Drawing(self._draw_progress, id="progress")
        yield Static(id="notice")
        yield KeyBar()
        yield Static(
            "This window is too small. refcache needs {}x{}. Press q to quit.".format(*_SMALLEST),
            id="too-small",
        )

    def draw_title(self, width: int) -> Content:
        return title_line(self.ui.host, str(self.ui.cache.path), self.ui.badge, width)

    def draw_summary(self, width: int) -> Content:
        return summary_line(self.ui.view, width)

    @property
    def refusal(self) -> str:
        """Why nothing may be changed from this screen, if that is so."""
        return self.ui.why_read_only if self.ui.read_only else ""

    def compose_body(self) -> ComposeResult:
        raise NotImplementedError

    def on_screen_resume(self) -> None:
        self.show_notice()
        self.show_view()

    def on_resize(self, event: events.Resize) -> None:
        self.set_class(event.size.width < _SMALLEST[0] or event.size.height < _SMALLEST[1], "-tiny")
        self.show_tasks()

    def show_view(self) -> None:
        """Redraw the screen after the cache has changed."""
        problem = self.query_one("#problem", Static)
        if problem.display or self.ui.view.problem:
            problem.update(look.text(self.ui.view.problem or ""))
            problem.display = bool(self.ui.view.problem)
        for drawing in self.query(Drawing):
            drawing.refresh()
        self.show_body()
        self.show_tasks()

    def show_disks(self) -> None:
        """Redraw after a change to only the disks' own figures."""
        self.query("#summary").refresh()

    def show_history(self) -> None:
        """Called when the history has grown."""

    def show_notice(self) -> None:
        line, notice = self.query_one("#notice", Static), self.ui.notice
        line.display = notice is not None
        if notice:
            line.update(notice.draw())

    @property
    def is_in_sight(self) -> bool:
        """Whether this is the topmost full screen. A dialog may be covering it."""
        return [screen for screen in self.app.screen_stack if isinstance(screen, CacheScreen)][-1:] == [self]

    @property
    def refused_by(self) -> str:
        """The server that refused access to the row under the cursor, or an empty string."""
        return ""

    def show_body(self) -> None:
        """Bring the screen's own widgets up to date with the view."""

    def show_tasks(self) -> None:
        """Redraw the tasks' progress. This is called several times a second while any task is active."""
        active = self.ui.tasks.active()
        chosen, title = (
            self.ui.SECTIONS.index(self.ui.current_mode),
            len(f" refcache {self.ui.badge}   {self.ui.host[:12]} "),
        )
        labels = section_labels(self.ui.SECTIONS, chosen, len(active), self.app.size.width - title)
        self.query_one("#sections", Tabs).show(labels, chosen)
        strip, running = self.query_one("#progress"), len(self.ui.tasks.running())
        rows = min(running + (len(active) > running), 3 if self.size.height < 34 else 6)
        strip.display = self.SHOWS_PROGRESS and bool(active)
        if strip.display:
            strip.styles.height = rows + 1
            strip.refresh()

    def _draw_progress(self, width: int, height: int) -> Sequence[Content]:
        running = self.ui.tasks.running()
        return progress_lines(running, len(self.ui.tasks.active()) - len(running), width, height)

    async def on_tabs_clicked(self, event: Tabs.Clicked) -> None:
        if event.control.id == "sections":
            await self.ui.action_section(self.ui.SECTIONS[event.index])
        else:
            self.choose_panel(event.index)

    def choose_panel(self, index: int) -> None:
        """Called when one of the screen's own tabs is clicked."""

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        return not (action in self.CHANGES and self.refusal)

    def on_key(self, event: events.Key) -> None:
        """Tell the user why a key does nothing, if read-only mode has disabled it."""
        bindings = Binding.make_bindings(self.BINDINGS) if self.refusal else ()
        if any(binding.key == event.key and binding.action in self.CHANGES for binding in bindings):
            self.ui.tell(self.refusal, "warning")

    def hints(self, *actions: str) -> Content:
        """Key hints for these actions, leaving out any that are not available now."""
        first = {binding.action: binding for binding in reversed(list(Binding.make_bindings(self.BINDINGS)))}
        offered = (first[action] for action in actions if self.check_action(action, ()))
        return look.keys(*((binding.key, binding.description) for binding in offered))

    def copy(self, value: object) -> None:
        self.app.copy_to_clipboard(look.text(value).plain)
        self.ui.tell(f"Copied {value}")

    def in_background(self, group: str, compute: Callable[[], T], then: Callable[[T], object]) -> None:
        """Compute off the screen's thread. A later call for the same group supersedes this one."""
        turn = self._turns[group]

        def deliver(still_wanted: Callable[[], bool], result: T) -> None:
            if still_wanted():
                then(result)

        def work() -> None:
            worker = get_current_worker()
            try:
                # Run one call at a time, so that in a burst only the first and the last are computed.
                with turn:
                    if not worker.is_cancelled:
                        self.call_later(deliver, lambda: not worker.is_cancelled, compute())
            except Exception as error:  # Textual would end the app on an uncaught error.
                self.call_later(partial(self.ui.tell, in_words(error), "error"))

        self.run_worker(work, group=group, thread=True, exclusive=True)
