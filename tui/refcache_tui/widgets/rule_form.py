"""The fields of a prune rule."""

from __future__ import annotations

from collections.abc import Callable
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


class RuleForm(Horizontal):
    def __init__(self, rule: Rule) -> None:
        super().__init__()
        self._initial = rule

    def compose(self) -> ComposeResult:
        for name, (label, example, _, write) in _FIELDS.items():
            value = getattr(self._initial, name)
            with Vertical():
                yield Label(label)
                yield Input("" if value is None else write(value), placeholder=example, compact=True, id=name)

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
