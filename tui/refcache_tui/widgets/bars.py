"""The clickable lines at the top and the bottom of a screen: tabs, and the keys that work now."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from textual import events
from textual.binding import Binding
from textual.content import Content
from textual.message import Message
from textual.widget import Widget

from refcache_tui import look


class Tabs(Widget):
    """A row of names, one of which is chosen."""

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


_ALWAYS_SHOWN = 2  # help and quit, which come last


class KeyBar(Widget):
    """The line that lists the screen's keys.

    We don't use Textual's Footer. It mounts a widget for each key on every change of focus, and cuts off the
    last keys when they don't fit.
    """

    def on_mount(self) -> None:
        self.screen.bindings_updated_signal.subscribe(self, lambda _: self.refresh())

    def _keys(self) -> list[tuple[Binding, Content]]:
        first: dict[str, Binding] = {}
        for active in self.screen.active_bindings.values():
            if active.binding.show:
                first.setdefault(active.binding.action, active.binding)
        # Sort the keys in the screen's own order. Textual would put first any key that a base class binds
        # too.
        own = dict.fromkeys(binding.action for binding in Binding.make_bindings(self.screen.BINDINGS))
        places = {action: place for place, action in enumerate(own)}
        keys = [
            (binding, look.line((self.app.get_key_display(binding), look.KEY), f" {binding.description}  "))
            for binding in sorted(first.values(), key=lambda binding: places.get(binding.action, len(places)))
        ]
        room = self.content_size.width + 2
        while len(keys) > _ALWAYS_SHOWN and sum(label.cell_length for _, label in keys) > room:
            del keys[-_ALWAYS_SHOWN - 1]
        return keys

    def render(self) -> Content:
        return look.line(*(label for _, label in self._keys())).rstrip()

    def on_click(self, event: events.Click) -> None:
        edge = self.gutter.left
        for binding, label in self._keys():
            edge += label.cell_length
            if event.x < edge:
                self.app.simulate_key(binding.key)
                return
