"""The menu of sort orders."""

from __future__ import annotations

from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.screen import ModalScreen
from textual.widgets import OptionList
from textual.widgets.option_list import Option

from refcache_tui import look

_ORDERS = (
    ("s", "size", "Size"),
    ("n", "name", "Name"),
    ("u", "accessed", "Last used"),
    ("f", "fetched", "Fetched"),
    ("h", "hits", "Hits"),
    ("c", "snapshots", "Snapshots"),
    ("t", "state", "State"),
)


class SortScreen(ModalScreen[str | None]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape,q", "dismiss", "Close"),
        *(Binding(letter, f"dismiss('{key}')", label) for letter, key, label in _ORDERS),
    ]

    def __init__(self, current: str) -> None:
        super().__init__()
        self._current = current

    def compose(self) -> ComposeResult:
        menu = OptionList(
            *(
                Option(
                    look.line((letter, "bold"), f"  {label}", "  (reverse)" if key == self._current else ""),
                    key,
                )
                for letter, key, label in _ORDERS
            ),
            classes="dialog",
        )
        menu.border_title = "Sort by"
        yield menu

    def on_option_list_option_selected(self, event: OptionList.OptionSelected) -> None:
        self.dismiss(event.option_id)
