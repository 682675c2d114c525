"""A choice among a few things, by arrows or by letter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.screen import ModalScreen
from textual.widgets import OptionList
from textual.widgets.option_list import Option

from refcache_tui import look


class Choice(NamedTuple):
    key: str
    value: str
    label: str


class Menu(ModalScreen[str | None]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape,q", "dismiss", "Close")]

    def __init__(self, heading: str, choices: Sequence[Choice]) -> None:
        super().__init__()
        self._heading = heading
        self._choices = choices

    def compose(self) -> ComposeResult:
        options = (
            Option(look.line((key, "bold"), f"  {label}"), value) for key, value, label in self._choices
        )
        menu = OptionList(*options, classes="dialog")
        menu.border_title = self._heading
        menu.styles.width = max(32, *(len(choice.label) + 12 for choice in self._choices))
        yield menu

    def on_key(self, event: events.Key) -> None:
        if chosen := next((choice for choice in self._choices if choice.key == event.key), None):
            event.stop()
            self.dismiss(chosen.value)

    def on_option_list_option_selected(self, event: OptionList.OptionSelected) -> None:
        self.dismiss(event.option_id)


def sort_menu(orders: Sequence[Choice], current: str) -> Menu:
    return Menu(
        "Sort by",
        [
            Choice(key, value, f"{label}  (reverse)" if value == current else label)
            for key, value, label in orders
        ],
    )
