"""The goal of a plan, as a line of fields."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from textual import events
from textual.app import ComposeResult
from textual.containers import Horizontal
from textual.message import Message
from textual.widgets import Input, Label

from refcache import FreeSpace, InputError, Rule
from refcache.formatting import format_age, format_exact_size, parse_age, parse_size


class _Meaning(NamedTuple):
    label: str
    example: str
    parse: Callable[[str], Any]
    write: Callable[[Any], str]


# By the name of the Rule's field.
_FIELDS = {
    "free_up": _Meaning("Free up", "5GB", parse_size, format_exact_size),
    "older_than": _Meaning("Unused for", "30d", parse_age, format_age),
    "max_size": _Meaning("Git cache max", "50GB", parse_size, format_exact_size),
    "min_free": _Meaning("Keep free", "10%", FreeSpace.parse, str),
}


def _fits(text: str, name: str) -> bool:
    try:
        _FIELDS[name].parse(text)
    except InputError:
        return False
    return True


class _Field(Input):
    """A field that leaves q and ? to their key bindings, since no size or age contains them."""

    def check_consume_key(self, key: str, character: str | None) -> bool:
        return character not in ("q", "?") and super().check_consume_key(key, character)

    def on_key(self, event: events.Key) -> None:
        if event.character in ("q", "?"):
            event.prevent_default()


class RuleForm(Horizontal):
    class Changed(Message):
        """Sent when `rule` or `problem` has changed."""

    def __init__(self, rule: Rule) -> None:
        super().__init__()
        self.rule = rule  # as far as the fields can be read
        self.problem = ""
        self._unsuggested: Rule | None = None  # while `min_free` is only a suggestion, the rule before it
        self._fields = {name: _Field(self._written(name), compact=True, id=name) for name in _FIELDS}

    def compose(self) -> ComposeResult:
        for name, field in self._fields.items():
            yield Label(_FIELDS[name].label)
            yield field

    def _written(self, name: str) -> str:
        value = getattr(self.rule, name)
        return "" if value is None else _FIELDS[name].write(value)

    @property
    def own_rule(self) -> Rule:
        """The rule without a `min_free` that is only a suggestion."""
        return replace(self.rule, min_free=self._unsuggested.min_free) if self._unsuggested else self.rule

    def suggest_floor(self, floor: FreeSpace | None) -> None:
        """Suggest a `min_free`. It is dropped when the user types, so that a typed goal is the whole goal."""
        before = self.rule
        self.change(min_free=floor)
        self._unsuggested = before

    def change(self, **values: Any) -> None:
        if "min_free" in values:
            self._unsuggested = None
        self.rule = replace(self.rule, **values)
        with self.prevent(Input.Changed):
            for name in _FIELDS.keys() & values.keys():
                self._fields[name].value = self._written(name)
        self._read()

    def edit(self) -> None:
        self.screen.set_focus(self._fields["free_up"])

    def next_field(self) -> None:
        fields = list(self._fields.values())
        place = next(index for index, field in enumerate(fields) if field is self.screen.focused)
        self.screen.set_focus(fields[(place + 1) % len(fields)])

    def on_descendant_focus(self) -> None:
        # Only the focused field shows its example. In the others, it would look like part of the goal.
        for name, field in self._fields.items():
            field.placeholder = _FIELDS[name].example if field.has_focus else ""

    def on_input_blurred(self, event: Input.Blurred) -> None:
        event.input.select_on_focus, event.input.placeholder = True, ""

    def on_input_changed(self, event: Input.Changed) -> None:
        event.stop()
        typed, floor = event.input, self._fields["min_free"]
        if typed.value == self._written(str(typed.id)) and not (self.problem or typed.has_focus):
            return  # Each field sends this event when it is mounted, though nothing was typed.
        with self.prevent(Input.Changed):
            if self._unsuggested and typed is not floor:
                floor.value = str(self._unsuggested.min_free or "")
            self._unsuggested = None
            if typed.id == "free_up" and not _fits(typed.value, "free_up"):
                self._move_on(typed)
        self._read()

    def _move_on(self, first: Input) -> None:
        """Move text from the first field, where typing starts, to another field that can parse it."""
        if name := next((name for name in ("older_than", "min_free") if _fits(first.value, name)), None):
            field = self._fields[name]
            field.value, first.value = first.value, ""
            # Focus would select it all, and the next key would then replace it.
            field.select_on_focus = False
            field.action_end()
            self.screen.set_focus(field)

    def _read(self) -> None:
        values, self.problem = dict[str, Any](), ""
        for name, field in self._fields.items():
            try:
                values[name] = _FIELDS[name].parse(field.value) if field.value.strip() else None
            except InputError as error:
                self.problem = self.problem or f"{_FIELDS[name].label}: {error}"
            field.set_class(name not in values, "-unclear")
        self.rule = replace(self.rule, **values)
        self.post_message(self.Changed())
