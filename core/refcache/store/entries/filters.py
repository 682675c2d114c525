"""Choosing entries as people ask for them: by name, by a filter, and in an order."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from refcache.base.errors import InputError
from refcache.base.units import parse_age, parse_size
from refcache.base.urls import redact
from refcache.git.auth import Credentials, locate
from refcache.store.entries.entry import STATE_RANK, Entry, Kind, Repository, State

Row = TypeVar("Row", Entry, Repository)
Test = Callable[["Entry | Repository"], bool]

# Each key sorts the way that people mostly want: largest, latest or busiest first, and names from A.
SORT_KEYS: dict[str, Callable[[Entry | Repository], Any]] = {
    "size": lambda row: -row.size_bytes,
    "name": lambda row: row.repository.casefold(),
    "url": lambda row: row.url.casefold(),
    "accessed": lambda row: -row.last_accessed,
    "fetched": lambda row: -(row.last_fetched or 0),
    "hits": lambda row: -row.hits,
    "state": lambda row: -2 * STATE_RANK[row.state] - row.pinned,
    "snapshots": lambda row: -sum(entry.kind is Kind.SNAPSHOT for entry in row.entries),
    "kind": lambda row: row.entries[0].kind,
}
_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_UNIT_WORD = r"(?:[kmgtp]i?b?|b|bytes?|[sdhwy]|mo|(?:sec|second|min|minute|hour|day|week|month|year)s?)"
_OTHER_WORDS = {"unborrowed": State.IDLE, "used": State.BORROWED}
_FIELDS = "Use size, accessed, fetched or hits with < or >, or state: or kind:."
_MOST_NAMED = 5


def sort_rows(rows: Iterable[Row], key: str, *, reverse: bool = False) -> list[Row]:
    if key not in SORT_KEYS:
        raise InputError(f"Can't sort by '{key}'.", f"Use one of {', '.join(SORT_KEYS)}.")
    return sorted(sorted(rows, key=operator.attrgetter("repository")), key=SORT_KEYS[key], reverse=reverse)


def filter_rows(rows: Iterable[Row], query: str, now: float) -> list[Row]:
    """The rows that match every term of a query such as `acme size>1GB !state:borrowed`."""
    matching = list(rows)
    for negated, term in filter_terms(query):
        test = _parse_term(term, now)
        matching = [row for row in matching if test(row) is not negated]
    return matching


def filter_terms(query: str) -> list[tuple[bool, str]]:
    """Each term, and whether a `!` negates it."""
    tight = re.sub(r"\s*([<>]=?)\s*", r"\1", query)
    tight = re.sub(rf"(?i)([<>]=?[0-9.]+)\s+({_UNIT_WORD})(?!\S)", r"\1\2", tight)
    return [(True, term[1:]) if term[0] == "!" and term[1:] else (False, term) for term in tight.split()]


def split_comparison(term: str) -> tuple[str, Callable[[float, float], bool], str] | None:
    """The field in lower case, the operator and the value of a term such as `size>1GB`."""
    match = re.fullmatch(r"(\w*)([<>]=?)(.*)", term)
    return (match[1].lower(), _COMPARISONS[match[2]], match[3]) if match else None


def _parse_term(term: str, now: float) -> Test:
    if comparison := split_comparison(term):
        return _parse_comparison(*comparison, now)
    text = term.casefold()
    field, colon, value = text.partition(":")
    if colon and field == "state":
        value = _OTHER_WORDS.get(value, value)
        if _choose(value, [*State, *_OTHER_WORDS, "pinned"]) == "pinned":
            return lambda row: row.pinned
        if value == "idle":  # a repository is idle only if all of its entries are
            return lambda row: row.state == value
        return lambda row: row.state == value or any(entry.state == value for entry in row.entries)
    if colon and field == "kind":
        _choose(value, [Kind.MIRROR, Kind.SHALLOW, Kind.SNAPSHOT])
        return lambda row: any(entry.kind == value for entry in row.entries)
    return lambda row: text in row.repository.casefold() or text in row.url.casefold()


def _choose(value: str, choices: list[str]) -> str:
    if value not in choices:
        raise InputError(f"'{value}' is not one of {', '.join(choices)}.")
    return value


def _parse_comparison(field: str, compare: Callable[[float, float], bool], value: str, now: float) -> Test:
    if field == "size":
        size = parse_size(value)
        return lambda row: compare(row.size_bytes, size)
    if field in ("accessed", "used"):
        age = parse_age(value)
        return lambda row: compare(now - row.last_accessed, age)
    if field == "fetched":
        age = parse_age(value)
        return lambda row: compare(now - (row.last_fetched or 0), age)
    if field == "hits":
        if not re.fullmatch("[0-9]{1,18}", value):
            raise InputError(f"'{value}' is not a number of hits.")
        return lambda row: compare(row.hits, int(value))
    raise InputError(f"Can't filter by '{field}'.", _FIELDS)


def is_address(text: str) -> bool:
    """Whether the text is a URL or a path, and so can't be just a part of a name."""
    return "://" in text or "@" in text or text.startswith(("/", "./", "../", "~/"))


def find_repository(
    text: str, cached: Mapping[str, Repository], root: Path, credentials: Credentials, by_part: bool
) -> Repository:
    if text in cached:
        return cached[text]
    try:
        url = locate(text, credentials)
    except InputError:
        if is_address(text) or not _names_with(text, cached):
            if by_part and not is_address(text):
                raise _absent(redact(text), root) from None
            raise
        url = None
    if url and url.identity in cached:
        return cached[url.identity]
    names = [] if is_address(text) else _names_with(text, cached)
    if by_part and len(names) == 1:
        return cached[names[0]]
    if not names:
        raise _absent(str(url), root)
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    raise InputError(
        f"'{text}' is only a part of a name.", f"Give the whole: {', '.join(names[:_MOST_NAMED])}{more}."
    )


def _names_with(part: str, cached: Mapping[str, Repository]) -> list[str]:
    """The names that contain `part`.

    Those that end in it win, so `eslint` means eslint/eslint and not eslint/espree.
    """
    part = part.casefold().removesuffix(".git")
    names = sorted(name for name in cached if part and part in name.casefold())
    return [name for name in names if name.casefold().removesuffix(".git").endswith(f"/{part}")] or names


def _absent(name: str, root: Path) -> InputError:
    return InputError(f"{name} is not in the cache {root}.", "`refcache list` shows what it holds.")
