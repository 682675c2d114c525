"""A widget that is nothing but a function from its size to its text."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from textual.content import Content
from textual.geometry import Size
from textual.widget import Widget

from refcache_tui import look


class Drawing(Widget):
    def __init__(
        self, draw: Callable[[int, int], Sequence[Content]], title: str = "", **options: Any
    ) -> None:
        super().__init__(**options)
        self._draw = draw
        self.border_title = title or None

    def render(self) -> Content:
        width, height = self.content_size
        return look.lines([look.fit(row, width) for row in self._draw(width, height)])


class Paragraph(Widget):
    """A drawing that is as tall as its text. `draw` gets the window's height, to decide how much to show."""

    def __init__(self, draw: Callable[[int, int], Sequence[Content]], **options: Any) -> None:
        super().__init__(**options)
        self._draw = draw

    def get_content_height(self, container: Size, viewport: Size, width: int) -> int:
        return len(self._draw(width, viewport.height))

    def redraw(self) -> None:
        rows = self._draw(self.content_size.width, self.app.size.height)
        self.refresh(layout=len(rows) != self.content_size.height)

    def render(self) -> Content:
        width = self.content_size.width
        return look.lines([look.fit(row, width) for row in self._draw(width, self.app.size.height)])
