"""The fields of a prune rule."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from textual.app import ComposeResult
from textual.containers import Horizontal, Vertical
from textual.widgets import Input, Label

from refcache import FreeSpace, InputError, Rule
from refcache.formatting import format_age, format_exact_size, parse_age, parse_size

# By the name of the Rule's field: its label, an example, how it is read, and how it is written.
_FIELDS: dict[str, tuple[str, str, Callable[[str], Any], Callable[[Any], str]]] = {
    "free_up": ("Free up now", "e.g. 5GB", parse_size, format_exact_size),
    "older_than": ("Unused for", "e.g. 30d", parse_age, format_age),
    "max_size": ("Cache at most", "e.g. 50GB", parse_size, format_exact_size),
    "min_free": ("Keep disk free", "e.g. 10%", FreeSpace.parse, str),
}


def _written(rule: Rule, name: str) -> str:
    value = getattr(rule, name)
    return "" if value is None else _FIELDS[name][3](value)


def _fits(text: str, name: str) -> bool:
    try:
        _FIELDS[name][2](text)
    except InputError:
        return False
    return True


class RuleForm(Horizontal):
    def __init__(self, rule: Rule) -> None:
        super().__init__()
        self._initial = rule

    def compose(self) -> ComposeResult:
        for name, (label, example, _, _) in _FIELDS.items():
            with Vertical():
                yield Label(label)
                yield Input(_written(self._initial, name), placeholder=example, compact=True, id=name)

    def follow(self, rule: Rule, names: Iterable[str]) -> None:
        for name in _FIELDS.keys() & set(names):
            self.query_one(f"#{name}", Input).value = _written(rule, name)

    def on_input_changed(self, event: Input.Changed) -> None:
        """Typing starts in the first field. What can only be meant for another moves there."""
        first = event.input
        if first.id != "free_up" or not first.has_focus or _fits(first.value, "free_up"):
            return
        if name := next((name for name in ("older_than", "min_free") if _fits(first.value, name)), None):
            field = self.query_one(f"#{name}", Input)
            field.value, first.value = first.value, ""
            # Focus would select it all, and the next key would then replace it.
            field.select_on_focus = False
            field.action_end()
            self.screen.set_focus(field)

    def on_input_blurred(self, event: Input.Blurred) -> None:
        event.input.select_on_focus = True

    def read(self) -> dict[str, Any]:
        """The Rule's fields. Marks those that can't be read, and raises InputError for the first."""
        values, problems = {}, []
        for name, (label, _, parse, _) in _FIELDS.items():
            field = self.query_one(f"#{name}", Input)
            try:
                values[name] = parse(field.value) if field.value.strip() else None
            except InputError as error:
                problems.append(InputError(f"{label}: {error}"))
            field.set_class(name not in values, "-unclear")
        if problems:
            raise problems[0]
        return values
