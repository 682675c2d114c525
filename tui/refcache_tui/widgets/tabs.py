"""A row of names, one of which is chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from textual import events
from textual.content import Content
from textual.message import Message
from textual.widget import Widget

from refcache_tui import look


class Tabs(Widget):
    @dataclass
    class Clicked(Message):
        tabs: Tabs
        index: int

        @property
        def control(self) -> Tabs:
            return self.tabs

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._tabs: list[Content] = []

    def show(self, labels: Sequence[Content], chosen: int) -> None:
        tabs = [
            look.text(f" {label.plain} ", "bold $background on $primary")
            if index == chosen
            else look.line(" ", label, " ")
            for index, label in enumerate(labels)
        ]
        if [(tab.plain, tab.spans) for tab in tabs] != [(tab.plain, tab.spans) for tab in self._tabs]:
            self._tabs = tabs
            self.refresh(layout=True)

    def render(self) -> Content:
        return look.line(*self._tabs)

    def on_click(self, event: events.Click) -> None:
        event.stop()
        edge = 0
        for index, tab in enumerate(self._tabs):
            edge += tab.cell_length
            if event.x < edge:
                self.post_message(self.Clicked(self, index))
                return
