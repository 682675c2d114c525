"""A quick parser for a job's command line. Loading and setting up argparse takes a tenth of a snapshot hit.

It accepts only the simplest valid forms. Anything unusual, and so every error, falls back to argparse.
"""

from __future__ import annotations

from refcache.base.lean_typing import Any
from refcache.cli.flags import SWITCH


class PlainFlags:
    def __init__(self) -> None:
        self._values: dict[str, Any] = {}
        self._flags: dict[str, tuple[str, dict[str, Any]]] = {}
        self._positionals: list[tuple[str, dict[str, Any]]] = []

    def add(self, *names: str, **spec: Any) -> None:
        """Declare a flag, with the same arguments as argparse's `add_argument`."""
        key = spec.get("dest") or names[0].lstrip("-").replace("-", "_")
        self._values.setdefault(
            key, spec.get("default", False if spec.get("action") == "store_true" else None)
        )
        if not names[0].startswith("-"):
            self._positionals.append((key, spec))
        elif spec.get("action") in ("store_true", SWITCH):
            self._flags[names[0]] = (key, {"action": "store_const", "const": True})
            if spec["action"] == SWITCH:
                self._flags[f"--no-{names[0][2:]}"] = (key, {"action": "store_const", "const": False})
        else:
            self._flags[names[0]] = (key, spec)

    def read(self, argv: list[str]) -> dict[str, Any] | None:
        try:
            return self._read(argv[::-1])
        except (LookupError, ValueError):
            return None

    def _read(self, words: list[str]) -> dict[str, Any] | None:
        values = dict(self._values)
        for key, spec in self._positionals:
            if words and not words[-1].startswith("-") and spec.get("nargs") in (None, "?"):
                values[key] = _checked(words.pop(), spec)
            elif spec.get("nargs") != "?":
                return None
        while words:
            key, spec = self._flags[words.pop()]
            if spec.get("action") == "store_const":
                values[key] = spec["const"]
            elif spec.get("action") is None and not words[-1].startswith("-"):
                values[key] = _checked(words.pop(), spec)
            else:
                return None
        return values


def _checked(word: str, spec: dict[str, Any]) -> Any:
    value = spec.get("type", str)(word)
    if value not in spec.get("choices", [value]):
        raise ValueError(word)
    return value
