"""The rows of Disk: every item, and for each disk what no item accounts for."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path

from refcache import DiskItem, InputError, ItemState, Reason
from refcache.formatting import filter_terms, parse_age, parse_size, split_comparison
from refcache_tui.widgets.kinds import OTHER, kind_look
from refcache_tui.work.view import View

_NOT_OURS = Reason.kept("refcache never deletes these")


def other_rows(view: View) -> list[DiskItem]:
    return [
        DiskItem(
            kind=OTHER,
            key=f"{OTHER}:{disk.path}",
            name="all other files" if len(view.disks) == 1 else f"the rest of {disk.path}",
            disk=disk.path,
            path=Path(disk.path),
            size_bytes=max(disk.used_bytes - sum(view.taken.get(disk.path, {}).values()), 0),
            reason=_NOT_OURS,
            measured=view.can_plan,
        )
        for disk in view.disks
    ]


def filter_items(items: Iterable[DiskItem], query: str, now: float) -> list[DiskItem]:
    """Those that match every term of a query such as `docker size>1GB used>7d !state:pinned`."""
    matching = list(items)
    for negated, term in filter_terms(query):
        test = _test(term.casefold(), now)
        matching = [item for item in matching if test(item) is not negated]
    return matching


def _test(term: str, now: float) -> Callable[[DiskItem], bool]:
    if comparison := split_comparison(term):
        field, compare, value = comparison
        if field == "size":
            size = parse_size(value)
            return lambda item: compare(item.own_bytes, size)
        if field in ("used", "accessed"):
            age = parse_age(value)
            return lambda item: bool(item.last_accessed) and compare(now - item.last_accessed, age)
        raise InputError(f"Can't filter by '{field}'.", "Use size or used with < or >, or kind: or state:.")
    field, colon, value = term.partition(":")
    if colon and field == "state":
        if not any(state.startswith(value) for state in ItemState):
            raise InputError(f"'{value}' is not one of {', '.join(ItemState)}.")
        return lambda item: item.state.startswith(value)
    if colon and field == "kind":
        return lambda item: value in _kind_words(item)
    return lambda item: term in item.name.casefold() or term in _kind_words(item)


def _kind_words(item: DiskItem) -> str:
    kind = kind_look(item.kind)
    return f"{item.kind} {kind.plural} {kind.group}".casefold()
