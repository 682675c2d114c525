"""The list of Disk: each item of one disk, and the other files that no item accounts for."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from textual.content import Content

from refcache import Disk, DiskItem, InputError, ItemState, Reason
from refcache.formatting import filter_terms, parse_age, parse_size, split_comparison
from refcache_tui import look
from refcache_tui.disk.overview import is_notable
from refcache_tui.widgets.kinds import OTHER, colour, kind_look, kind_title
from refcache_tui.widgets.table import Column, MarkedTable
from refcache_tui.widgets.verdict import item_state
from refcache_tui.work.view import View

_WIDE = 106  # From this width on, the agent has its own column.
_NARROW = 96
_NOT_OURS = Reason.kept("refcache never deletes these")


def other_rows(view: View, disk: Disk) -> list[DiskItem]:
    """The largest of the other files, and one row for all that is left."""
    named = [item for item in view.report.others if item.disk == disk.path] if view.report else []
    counted = sum(view.taken.get(disk.path, {}).values()) + sum(item.size_bytes for item in named)
    rest = DiskItem(
        kind=OTHER,
        key=disk.key_of_the_rest,
        name="all remaining files" if named else "all other files",
        disk=disk.path,
        path=Path(disk.path),
        size_bytes=max(disk.used_bytes - counted, 0),
        reason=_NOT_OURS,
        measured=view.can_plan,
    )
    return [*named, rest]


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


class ItemTable(MarkedTable[DiskItem]):
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.largest = 1
        self.grew: Mapping[str, int] = {}
        columns: list[Column[DiskItem]] = [
            Column("Size", 8, lambda row, _: look.size(row.own_bytes, row.measured), right=True, sort="size"),
            Column("", 4, self._draw_bar, 6, 20, needs=74, sort="size"),
            Column("Grew", 7, self._draw_growth, right=True, needs=70, sort="grew"),
            Column("Kind", 9, lambda row, _: kind_title(row.kind), sort="kind"),
            Column("What", 16, self._draw_name, 9, 36, sort="name"),
            Column(
                "Where",
                12,
                lambda row, room: look.text(look.shorten(row.where, room), look.MUTED),
                2,
                20,
                needs=_WIDE,
            ),
            Column("Last used", look.AGE_WIDTH, self._draw_age, sort="used"),
            Column("State", 6, item_state, 3, 60, sort="state"),
        ]
        super().__init__(columns, lambda row: row.key)

    def shows(self, column: Column[DiskItem], room: int) -> bool:
        if column.sort == "grew" and not self.grew:
            return False
        # In a narrow window, the growth replaces the bar. The state column is hidden too, and any state other
        # than idle is shown in place of the last use.
        if room < _NARROW and (column.sort == "state" or (self.grew and not column.title)):
            return False
        return super().shows(column, room)

    def _draw_bar(self, row: DiskItem, room: int) -> Content:
        built = row.build_output_bytes / max(row.size_bytes, row.build_output_bytes, 1)
        return look.bar(row.own_bytes / self.largest, room, colour(kind_look(row.kind).group), faint=built)

    def _draw_growth(self, row: DiskItem, room: int) -> Content:
        grew = self.grew.get(row.key, 0)
        if not is_notable(grew, row):
            return Content("")
        return look.text(look.signed_size(grew), look.CAUTION if grew > 0 else look.MUTED)

    def _draw_name(self, row: DiskItem, room: int) -> Content:
        if row.where and self.scrollable_content_region.width >= _WIDE:
            return look.text(look.shorten(row.what, room))
        return look.text(look.item_name(row.name, room))

    def _draw_age(self, row: DiskItem, room: int) -> Content:
        if row.reason and self.scrollable_content_region.width < _NARROW:
            return item_state(row, room)
        if row.kind == OTHER and not row.last_accessed:
            return Content("")
        return look.ago(row.last_accessed, self._clock())
