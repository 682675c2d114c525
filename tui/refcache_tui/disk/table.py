"""The list of items, and what is said about the one under the cursor."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path

from textual.content import Content

from refcache import DiskItem, InputError, ItemState, Reason
from refcache.formatting import filter_terms, parse_age, parse_size, split_comparison
from refcache_tui import look
from refcache_tui.widgets.kinds import OTHER, colour, kind_look, kind_title
from refcache_tui.widgets.table import Column, MarkedTable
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


_STYLES = {
    ItemState.IDLE: look.GOOD,
    ItemState.IN_USE: look.IN_USE,
    ItemState.PINNED: look.SPECIAL,
    ItemState.KEPT: look.MUTED,
}


class ItemTable(MarkedTable[DiskItem]):
    def __init__(self, clock: Callable[[], float]) -> None:
        self.largest = 1
        self.names_disks = False
        columns: list[Column[DiskItem]] = [
            Column("Size", 8, lambda row, _: look.size(row.own_bytes, row.measured), right=True, sort="size"),
            Column("", 4, self._draw_bar, 1, 24, needs=74, sort="size"),
            Column("Kind", 9, lambda row, _: kind_title(row.kind), sort="kind"),
            Column("What", 16, self._draw_name, 20, 32, sort="name"),
            Column(
                "Last used",
                11,
                lambda row, _: Content("") if row.kind == OTHER else look.ago(row.last_accessed, clock()),
                needs=64,
                sort="used",
            ),
            Column("State", 7, item_state, 2, 60, sort="state"),
        ]
        super().__init__(columns, lambda row: row.key)

    def _draw_bar(self, row: DiskItem, room: int) -> Content:
        return look.bar(row.own_bytes / self.largest, room, colour(kind_look(row.kind).group))

    def _draw_name(self, row: DiskItem, room: int) -> Content:
        where = f"  on {row.disk}" if self.names_disks and row.kind != OTHER else ""
        fits = len(row.name) + len(where) <= room
        return look.line(look.item_name(row.name, room), (where * fits, look.MUTED))


def item_state(item: DiskItem, room: int) -> Content:
    """With as much of the reason as fits."""
    state, style = item.state.replace("-", " "), _STYLES[item.state]
    if item.reason:
        more = item.reason.detail if item.state is ItemState.IN_USE else item.reason.short
        more = "" if item.kind == OTHER or more == state else more
    else:
        more = look.used_by(len(item.dependents)) if item.dependents else ""
    if not item.reason and more:
        return look.text(more if len(more) <= room else state)
    return look.line(
        (state, style), (f": {more}" if 0 < len(more) <= room - len(state) - 2 else "", look.MUTED)
    )


def cost_of(item: DiskItem) -> str:
    return item.cost or kind_look(item.kind).cost


def verdict(item: DiskItem) -> Content:
    """Whether it is safe to remove."""
    style = _STYLES[item.state]
    if item.kind == OTHER:
        return look.line("Not refcache's to remove. ", ("enter", look.KEY), " shows what these files are.")
    if not (reason := item.reason):
        if item.dependents:
            return look.text(
                f"It is {look.used_by(len(item.dependents))}, which must go or be detached first."
            )
        return look.line(("Safe to remove. ", style), cost_of(item))
    if item.state is ItemState.PINNED:
        return look.line(("Pinned:", style), " nothing removes it until ", ("p", look.KEY), " unpins it.")
    if item.state is ItemState.IN_USE:
        return look.line(("In use: ", style), look.from_home(reason.text.removeprefix("in use: ")))
    return look.line(
        ("Goes only by name: " if reason.by_name else "Kept: ", "bold"), look.from_home(reason.text)
    )
