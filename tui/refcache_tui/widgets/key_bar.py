"""The bottom line: the keys that work now.

Textual's Footer mounts a widget for each key on every change of focus, and cuts off the last ones.
"""

from __future__ import annotations

from textual import events
from textual.binding import Binding
from textual.content import Content
from textual.widget import Widget

from refcache_tui import look

_ALWAYS_SHOWN = 2  # help and quit, which come last


class KeyBar(Widget):
    def on_mount(self) -> None:
        self.screen.bindings_updated_signal.subscribe(self, lambda _: self.refresh())

    def _keys(self) -> list[tuple[Binding, Content]]:
        first: dict[str, Binding] = {}
        for active in self.screen.active_bindings.values():
            if active.binding.show:
                first.setdefault(active.binding.action, active.binding)
        # In the screen's own order: Textual puts a key first that a base class binds too.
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
