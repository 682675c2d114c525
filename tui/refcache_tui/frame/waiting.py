"""A screen whose content is slow to load. It shows progress, and leaving it cancels the work."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from textual.content import Content

from refcache import CancelledError, RefcacheError
from refcache.formatting import explain
from refcache_tui import look
from refcache_tui.frame.screen import CacheScreen
from refcache_tui.widgets import progress
from refcache_tui.work.tasks import Status, Task

T = TypeVar("T")


class WaitingScreen(CacheScreen):
    def __init__(self, doing: str) -> None:
        super().__init__()
        clock = self.ui.clock
        self.search = Task(doing, "", status=Status.RUNNING, started=clock(), clock=clock)

    def find(self, compute: Callable[[], T], then: Callable[[T], object]) -> None:
        """Run `compute` in the background, and pass its result to `then`.

        `compute` should report to `search.hear`, and stop on `search.cancel`.
        """
        ticker = self.set_interval(0.2, self.query_one("#status").refresh)

        def attempt() -> list[T]:
            try:
                return [compute()]
            except CancelledError:
                pass
            except (RefcacheError, OSError) as error:
                self.search.summary = explain(error)
            return []

        def finish(found: list[T]) -> None:
            ticker.stop()
            self.search.status = Status.DONE if found else Status.FAILED
            for result in found:
                then(result)
            self.query_one("#status").refresh()

        self.in_background("find", attempt, finish)

    def on_unmount(self) -> None:
        self.search.cancel.cancel()

    def wait_line(self) -> Content | None:
        """A line with the search's progress or its error. None once the result has arrived."""
        search = self.search
        if search.status is not Status.RUNNING:
            return look.text(search.summary, look.BAD) if search.status is Status.FAILED else None
        doing = (
            look.line(f"{search.progress.phase} ", progress.meter(search, 25))
            if search.progress
            else look.text(f"{search.action}…")
        )
        return look.line(
            doing, f"  {look.duration(search.clock() - search.started)}", look.keys(("esc", "Cancel"))
        )
