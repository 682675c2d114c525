"""Dialogs that ask before something is lost. Each starts with the focus on No."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, TypeVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical, VerticalScroll
from textual.content import Content
from textual.screen import ModalScreen
from textual.widgets import Button, Static

from refcache_tui import look

T = TypeVar("T")


class Question(ModalScreen[T | None]):
    AUTO_FOCUS = "#no"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("y", "yes", "Yes"),
        Binding("n,escape,q", "no", "No"),
        Binding("left,right,h,l", "app.focus_next", "Other button"),
        Binding("down,j", "scroll_text(1)", "Down"),
        Binding("up,k", "scroll_text(-1)", "Up"),
    ]

    def __init__(self, question: str, verb: str) -> None:
        super().__init__()
        self._question = question
        self._verb = verb

    def body(self) -> Sequence[Content]:
        raise NotImplementedError

    def answer(self) -> T | None:
        """The result to return for Yes, or None while there is nothing to agree to."""
        raise NotImplementedError

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog danger") as dialog:
            dialog.border_title = look.text(self._question)
            with VerticalScroll(can_focus=False, classes="dialog-text"):
                yield Static(id="text")
            with Horizontal(classes="buttons"):
                yield Button("No (n)", id="no", compact=True)
                yield Button(f"{self._verb} (y)", id="yes", compact=True)

    def on_mount(self) -> None:
        self.show()

    def show(self) -> None:
        self.query_one("#text", Static).update(look.lines(self.body()))
        can_agree, no = self.answer() is not None, self.query_one("#no", Button)
        self.query_one("#yes").display = can_agree
        no.label = "No (n)" if can_agree else "Close (esc)"
        if not can_agree:
            no.focus()

    def on_button_pressed(self, event: Button.Pressed) -> None:
        if event.button.id == "yes":
            self.action_yes()
        else:
            self.action_no()

    def action_yes(self) -> None:
        if self.is_active and (answer := self.answer()) is not None:
            self.dismiss(answer)

    def action_no(self) -> None:
        if self.is_active:
            self.dismiss(None)

    def action_scroll_text(self, rows: int) -> None:
        self.query_one(VerticalScroll).scroll_relative(y=rows, animate=False)


class Confirm(Question[bool]):
    def __init__(self, question: str, body: Sequence[Content], verb: str) -> None:
        super().__init__(question, verb)
        self._body = body

    def body(self) -> Sequence[Content]:
        return self._body

    def answer(self) -> bool:
        return True
