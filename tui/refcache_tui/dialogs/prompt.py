"""Questions that are answered by typing: a line of text, or a server's token."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical
from textual.screen import ModalScreen
from textual.widgets import Input, Label, Static

from refcache_tui import look
from refcache_tui.work.operations import web_server


class Prompt(ModalScreen[str | None]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "dismiss", "Cancel")]

    def __init__(self, heading: str, question: str) -> None:
        super().__init__()
        self._heading = heading
        self._question = question

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog") as dialog:
            dialog.border_title, dialog.border_subtitle = self._heading, "enter starts, esc cancels"
            yield Label(self._question)
            yield Input(compact=True)

    def on_input_submitted(self, event: Input.Submitted) -> None:
        self.dismiss(event.value.strip() or None)


@dataclass(frozen=True)
class Token:
    server: str
    secret: str = field(repr=False)


class TokenScreen(ModalScreen[Token | None]):
    AUTO_FOCUS = "#secret"
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "dismiss", "Cancel")]

    def __init__(self, server: str) -> None:
        super().__init__()
        self._server = Input(server, compact=True)
        self._secret = Input(password=True, compact=True, id="secret")

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog") as dialog:
            dialog.border_title, dialog.border_subtitle = "Give a token", "enter uses it, esc cancels"
            yield Static("It goes to this server alone, and is forgotten when you quit.")
            yield Static("Fetches that the server refused are tried again.")
            yield Horizontal(Label("Server"), self._server, classes="field")
            yield Horizontal(Label("Token "), self._secret, classes="field")
            yield Static(id="feedback")

    def on_input_submitted(self) -> None:
        server, secret = web_server(self._server.value.strip()), self._secret.value.strip()
        if server and secret:
            self.dismiss(Token(server, secret))
            return
        problem = "Paste the token." if server else "Give a server such as https://github.com."
        self.query_one("#feedback", Static).update(look.text(problem, look.BAD))
        (self._secret if server else self._server).focus()
