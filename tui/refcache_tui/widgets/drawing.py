"""A widget that is nothing but a function from its size to its text."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from textual.content import Content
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
