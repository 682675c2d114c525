"""A checkbox that shows its state by shape. Textual's own shows an X either way, in two colours."""

from __future__ import annotations

from textual.content import Content
from textual.widgets import Checkbox

from refcache_tui import look


class TickBox(Checkbox):
    def render(self) -> Content:
        label = self.label.stylize("bold $background on $primary") if self.has_focus else self.label
        return look.line(look.tick(self.value), " ", label)
