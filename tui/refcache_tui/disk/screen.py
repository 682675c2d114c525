"""Disk: what fills each disk, and what is safe to remove."""

from __future__ import annotations

from typing import Any, ClassVar

from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.content import Content

from refcache import Disk, DiskItem, Growth, ItemState
from refcache.formatting import DAY, count, format_size
from refcache_tui import look
from refcache_tui.dialogs.menu import Choice
from refcache_tui.disk import overview
from refcache_tui.disk.folders import FoldersScreen
from refcache_tui.disk.table import ItemTable, filter_items, other_rows
from refcache_tui.frame.listing import ListScreen
from refcache_tui.plans.removing import RemovingScreen
from refcache_tui.widgets.drawing import Drawing, Paragraph
from refcache_tui.widgets.filter_bar import FilterBar
from refcache_tui.widgets.kinds import OTHER, groups, kind_look
from refcache_tui.widgets.verdict import verdict

_ORDERS = (
    Choice("s", "size", "Size"),
    Choice("g", "grew", "Growth"),
    Choice("k", "kind", "Kind"),
    Choice("n", "name", "Name"),
    Choice("u", "used", "Last used"),
    Choice("t", "state", "State"),
)
_PERIODS = (DAY, 7 * DAY, 30 * DAY)


class DiskScreen(RemovingScreen, ListScreen):
    ORDERS = _ORDERS
    SECTION = "disk"
    AUTO_FOCUS = "Table"
    SHOWS_SUMMARY = False
    CHANGES = frozenset({"remove", "remove_build_output", "pin"})
    HELP = (
        "Idle items can be removed. In use means that a job or a process is using it. Kept means that Prune "
        "leaves it, and the line under the list says why. The faint part of a bar is build output. Filter "
        "with any of: text, kind:docker, size>1GB, used>7d, state:idle. A leading ! negates a term."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter,right,l", "open", "Open", key_display="enter", tooltip="Explore its folders"),
        Binding("d,delete", "remove", "Remove", tooltip="Remove this, or all that are marked"),
        Binding(
            "b", "remove_build_output", "Build output", tooltip="Remove only build output; the clone stays"
        ),
        Binding(
            "plus", "period", "Growth", key_display="+", tooltip="Sort by growth: in a day, week or month"
        ),
        Binding("p", "pin", "Pin", tooltip="Pin or unpin: a pin prevents removal"),
        Binding("slash", "filter", "Filter", tooltip="Filter by name, kind, age or size"),
        Binding("space", "mark", "Mark", tooltip="Mark or unmark this row"),
        Binding("asterisk", "mark_all", "Mark all", show=False, tooltip="Mark or unmark every row"),
        Binding("o", "sort_menu", "Sort", tooltip="Sort; the same column again reverses"),
        Binding("n", "next_disk", "Next disk", show=False, tooltip="Show the next disk"),
        Binding("c", "copy", "Copy path", show=False, tooltip="Copy the path"),
        Binding("escape", "clear", "Clear", show=False, tooltip="Clear the filter, then the marks"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self.filter = FilterBar(
            "text  kind:docker  size>1GB  used>7d  state:idle", lambda terms: filter_items((), terms, 0)
        )
        self.table: ItemTable = ItemTable(self.ui.clock)
        self._overview = Paragraph(self._draw_overview, id="disks")
        self._ordered: list[DiskItem] = []
        self._chosen_disk = ""  # until someone chooses or moves the cursor, the fullest is shown
        self._period = _PERIODS[0]
        self._growth = Growth()

    def compose_body(self) -> ComposeResult:
        yield self._overview
        yield self.filter
        with Horizontal(id="body"):
            yield self.table
            yield Drawing(self._draw_side, id="side")
        yield Drawing(self._draw_status, id="status", classes="two-lines")

    @property
    def _disk(self) -> Disk | None:
        disks = self.ui.view.disks
        return next((disk for disk in disks if disk.path == self._chosen_disk), disks[0] if disks else None)

    def _draw_overview(self, width: int, height: int) -> list[Content]:
        view, disk, now = self.ui.view, self._disk, self.ui.clock()
        if not disk:
            return [look.text("" if view.problem else "Looking at the disks…", look.MUTED)]
        rows = overview.disk_lines(view, disk, now, width, roomy=height >= 34)
        rows += overview.growth_line(self._ordered, self._growth, now, width)
        if others := overview.other_disk_lines(view, disk, now, max(height // 8, 2)):
            rows += [Content(""), *others]
        warnings = overview.warning_lines(view, disk, width)
        room = max(height - 12 - len(warnings), 2)
        # In a short window the list needs the room. Drop blank lines first, and then the last lines.
        if len(rows) > room:
            rows = [row for row in rows if row][:room]
        return [*rows, *warnings]

    def _draw_side(self, width: int, height: int) -> list[Content]:
        view, item = self.ui.view, self.table.current
        if not (item and self._disk):
            return []
        details = overview.detail_lines(view, item, self._growth, self.ui.clock(), width)
        kinds = overview.kind_lines(view, self._disk, width)
        gap = [Content("")] * max(height - len(details) - len(kinds) - 1, 1)
        return [*details, *gap, *kinds]

    def _draw_status(self, width: int, height: int) -> list[Content]:
        chosen = self.choice_line(
            lambda rows: f", {format_size(sum(row.own_bytes for row in rows))}",
            count(len(self._ordered), "item"),
            self.hints("remove", "remove_build_output", "pin"),
        )
        if not (item := self.table.current):
            return [chosen]
        judged = verdict(item, read_only=self.ui.read_only)
        built = overview.build_output_line(item, read_only=self.ui.read_only)
        if chosen:
            return [built or judged, chosen]
        return [judged, built] if built else look.wrapped(judged, width, 2)

    def show_body(self) -> None:
        view, table, disk = self.ui.view, self.table, self._disk
        if not (view.report and disk):
            self._overview.redraw()
            table.show((), [look.text("" if view.problem else "Looking for what fills them…", look.MUTED)])
            return
        now = self.ui.clock()
        period = min(self._period, view.trend.seconds_known(disk.path, now))
        self._growth = view.trend.growth(view.report, now - period) if period >= 600 else Growth()
        rows = [item for item in view.report.items if item.disk == disk.path] + other_rows(view, disk)
        self._ordered = sorted(rows, key=self._sort_key, reverse=self.reversed)
        table.grew = self._growth.items
        table.largest = max(row.own_bytes for row in rows) or 1
        table.marked &= {row.key for row in rows}
        descending = self.reversed != (self.sort in ("size", "grew", "used"))
        table.sorted_by = (self.sort, "▼" if descending else "▲")
        self._overview.redraw()
        # While sizes are still arriving, a cursor that nobody has moved stays on the largest item.
        # It doesn't follow the row for all other files either, which shrinks once they have been split up.
        on_the_rest = table.current is not None and table.current.key == disk.key_of_the_rest
        self._show_rows(follow=table.cursor > 0 or (self.follows and not on_the_rest))
        self.follows = view.settled

    def _sort_key(self, row: DiskItem) -> Any:
        match self.sort:
            case "grew":
                return -self._growth.items.get(row.key, 0), -row.own_bytes
            case "kind":
                return groups().index(kind_look(row.kind).group), row.kind, -row.own_bytes
            case "name":
                return row.name.casefold()
            case "used":
                return -row.last_accessed
            case "state":
                return row.state, -row.own_bytes
        return -row.own_bytes

    def show_disks(self) -> None:
        """Update only the rows for other files. Sorting thousands of rows twice a second would be slow."""
        if not (disk := self._disk) or not self._ordered or self._ordered[0].disk != disk.path:
            self.show_body()
            return
        self._overview.redraw()
        others = {row.key: row for row in other_rows(self.ui.view, disk)}
        self._ordered = [others.get(row.key, row) for row in self._ordered]
        self.table.rows = [others.get(row.key, row) for row in self.table.rows]
        self.table.redraw(others)

    def _show_rows(self, *, follow: bool, only_rearranged: bool = False) -> None:
        rows = filter_items(self._ordered, self.filter.terms, self.ui.clock())
        place = self.table.cursor
        has_shrunk = _has_lost_its_build_output(self.table.current, rows)
        self.table.show(rows, [look.NO_MATCH], follow=follow, only_rearranged=only_rearranged)
        if has_shrunk:
            # The row has moved far down. The cursor stays where it was, as it does after any removal.
            self.table.action_move(place - self.table.cursor)
        self.on_table_moved()

    def action_next_disk(self) -> None:
        disks = self.ui.view.disks
        if self._disk and len(disks) > 1:
            self._chosen_disk = disks[(disks.index(self._disk) + 1) % len(disks)].path
            self.follows, self.table.cursor = False, 0
            self.show_body()

    def on_click(self, event: events.Click) -> None:
        if event.widget is self._overview:
            self.action_next_disk()

    def action_period(self) -> None:
        if self.sort == "grew":
            self._period = _PERIODS[(_PERIODS.index(self._period) + 1) % len(_PERIODS)]
        self.sort, self.reversed, self.follows, self.table.cursor = "grew", False, False, 0
        self.show_body()
        if since := self._growth.items_since:
            self.ui.tell(f"Sorted by growth {look.since(since, self.ui.clock())}. + looks further back.")
        else:
            self.ui.tell(
                "No earlier sizes are recorded yet. The watcher, upkeep and this screen record them."
            )

    def action_remove_build_output(self) -> None:
        owners = [
            row for row in self.table.chosen if row.inner and (row.inner.size_bytes or not row.measured)
        ]
        if not owners:
            self.ui.tell("There is no build output here. b is for workspaces that hold more than a clone.")
            return
        keys = {row.inner_key for row in owners}
        self.ask_to_remove(
            f"the build output of {look.item_name(_subject(owners), 40)}", lambda item: item.key in keys
        )

    def acted(self) -> None:
        self.table.set_marks(())

    def on_table_moved(self) -> None:
        if self.table.cursor and self._disk:
            self._chosen_disk = self._disk.path
        for name in ("#status", "#side"):
            self.query_one(name).refresh()

    def on_filter_bar_changed(self) -> None:
        self._show_rows(follow=not self.filter.terms, only_rearranged=True)

    def on_table_opened(self) -> None:
        self.action_open()

    def action_open(self) -> None:
        if (item := self.table.current) and item.path:
            self.app.push_screen(FoldersScreen(item))
        elif item:
            self.ui.tell("This has no folder to explore.")

    def _chosen_items(self) -> list[DiskItem]:
        items = [row for row in self.table.chosen if row.kind != OTHER]
        if self.table.chosen and not items:
            self.ui.tell("refcache never deletes other files. Press enter to see what they are.")
        return items

    def action_remove(self) -> None:
        if items := self._chosen_items():
            keys = {item.key for item in items}
            self.ask_to_remove(_subject(items), lambda item: item.key in keys)

    def action_pin(self) -> None:
        if items := self._chosen_items():
            pinned = not all(item.state is ItemState.PINNED for item in items)
            self.ui.operations.pin(_subject(items), items, pinned=pinned)
            self.acted()

    def action_copy(self) -> None:
        if item := self.table.current:
            self.copy(item.path or item.name)


def _has_lost_its_build_output(earlier: DiskItem | None, rows: list[DiskItem]) -> bool:
    if not (earlier and earlier.build_output_bytes):
        return False
    return any(row.key == earlier.key and not row.build_output_bytes for row in rows)


def _subject(items: list[DiskItem]) -> str:
    return items[0].name if len(items) == 1 else count(len(items), "item")
