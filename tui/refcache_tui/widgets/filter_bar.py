"""The line that a list's filter is typed in."""

from __future__ import annotations

from collections.abc import Callable

from textual.app import ComposeResult
from textual.containers import Horizontal
from textual.message import Message
from textual.widgets import Input, Label

from refcache import InputError


class FilterBar(Horizontal):
    class Changed(Message):
        """Sent when `terms` or `problem` has changed."""

    def __init__(self, examples: str, check: Callable[[str], object] = str) -> None:
        """`check` raises InputError for a filter that can't be used."""
        super().__init__()
        self._field = Input(placeholder=examples, compact=True, select_on_focus=False)
        self._check = check
        self.terms = ""  # as much of what is typed as can be used
        self.problem = ""

    def compose(self) -> ComposeResult:
        yield Label("/", classes="key")
        yield self._field

    def edit(self) -> None:
        self.display = True
        self._field.focus()

    def put(self, terms: str) -> None:
        self._field.value = terms
        self._leave()

    def on_input_changed(self, event: Input.Changed) -> None:
        words, self.problem = event.value.split(), ""
        while words:
            try:
                self._check(" ".join(words))
                break
            except InputError as error:
                self.problem = self.problem or str(error)
                words.pop()
        self.terms = " ".join(words)
        self.post_message(self.Changed())

    def on_input_submitted(self) -> None:
        if not self.problem:
            self._leave()

    def _leave(self) -> None:
        self.screen.query_one(self.screen.AUTO_FOCUS or "Table").focus()
        self.display = bool(self._field.value.strip())
