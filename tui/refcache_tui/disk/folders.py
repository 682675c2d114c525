"""The screen that browses an item's folders, or a disk's other files."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, NamedTuple

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.content import Content

from refcache import DiskItem, Folder
from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.frame.waiting import WaitingScreen
from refcache_tui.widgets.drawing import Drawing
from refcache_tui.widgets.kinds import OTHER, colour, kind_look
from refcache_tui.widgets.table import Column, Table
from refcache_tui.widgets.verdict import verdict


class Child(NamedTuple):
    name: str
    size_bytes: int
    changed: float
    folder: Folder | None = None


class FoldersScreen(WaitingScreen):
    AUTO_FOCUS = "Table"
    HELP = (
        "Sizes are what the disk has allocated, as du counts them. Symlinks and mounts are not followed. "
        "Nothing is removed from this screen."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter,right,l", "open", "Open", key_display="enter", tooltip="Open the folder"),
        Binding("left,h,backspace", "up", "Up", key_display="←", tooltip="Go up, or back to the list"),
        Binding("escape", "dismiss", "Back", tooltip="Back to the list"),
        Binding("L", "largest", "Largest files", tooltip="List the largest files, or the folders again"),
        Binding("c", "copy", "Copy path", tooltip="Copy the path"),
        Binding("d,delete", "remove", "Remove", show=False, tooltip="Say how this can be removed"),
    ]

    def __init__(self, item: DiskItem) -> None:
        super().__init__("Measuring")
        self._item = item
        self._trail: list[Folder] = []
        self._shows_largest = False
        columns: list[Column[Child]] = [
            Column("Size", 8, lambda row, _: look.text(format_size(row.size_bytes)), right=True),
            Column("", 6, self._draw_bar, 1, 30, needs=60),
            Column(
                "Files",
                9,
                lambda row, _: look.text(f"{row.folder.files:,}" if row.folder else "", look.MUTED),
                right=True,
            ),
            Column("Changed", look.AGE_WIDTH, self._draw_change, needs=70),
            Column("Name", 16, _draw_name, 4),
        ]
        self.table: Table[Child] = Table(columns, lambda row: row.name)

    def compose_body(self) -> ComposeResult:
        yield Drawing(self._draw_heading, classes="heading")
        yield self.table
        yield Drawing(lambda width, _: [self.wait_line() or self._status()], id="status")

    def on_mount(self) -> None:
        item, report = self._item, self.ui.view.report
        assert report, "there is no row to open without one"
        subject = report.disk(item.disk) if item.key == report.disk(item.disk).key_of_the_rest else item
        explore = partial(self.ui.cache.explore, subject, report, cancel=self.search.cancel)
        self.find(explore, lambda top: self._go([top]))

    def show_body(self) -> None:
        items = report.items if (report := self.ui.view.report) else ()
        self._item = next((item for item in items if item.key == self._item.key), self._item)

    def _go(self, trail: list[Folder], onto: str = "") -> None:
        """Show the last folder of `trail`. Its subfolders appear at once, and its files once they
        are read.
        """
        self._trail, folder, self._shows_largest = trail, trail[-1], False
        folders = _largest_first(
            [Child(inner.name, inner.size_bytes, inner.changed, inner) for inner in folder.folders]
        )

        def with_files() -> list[Child]:
            return _largest_first(
                [*folders, *(Child(*file) for file in self.ui.cache.dated_files_in(folder))]
            )

        def show(rows: list[Child]) -> None:
            if self._shows_largest:
                return
            nothing = [look.text(f"This folder: {folder.problem or 'empty'}.", look.MUTED)]
            self.table.show(rows, nothing, follow=bool(onto or self.table.cursor))

        self.table.show(folders, follow=False)
        self.table.action_move(next((index for index, row in enumerate(folders) if row.name == onto), 0))
        self.query_one(".heading").refresh()
        self.in_background("files", with_files, show)

    def _draw_heading(self, width: int, height: int) -> Sequence[Content]:
        if not self._trail:
            return [look.text(look.tail(self._item.path, width), "bold")]
        folder = self._trail[-1]
        figures = f"  {format_size(folder.size_bytes)} in {count(folder.files, 'file')}"
        if self._shows_largest:
            figures = "  its largest files"
        return [look.line((look.tail(folder.path, width - len(figures)), "bold"), (figures, look.MUTED))]

    def action_largest(self) -> None:
        if not self._trail:
            return
        if self._shows_largest:
            self._go(self._trail)
            return
        top = self._trail[0]
        self._trail, self._shows_largest = [top], True
        rows = [
            Child(os.path.relpath(path, top.location), size, changed)
            for path, size, changed in top.largest_files
        ]
        self.table.show(rows, [look.text("No file here takes 1 MB.", look.MUTED)], follow=False)
        self.query_one(".heading").refresh()

    def _draw_change(self, row: Child, room: int) -> Content:
        return look.ago(row.changed, self.ui.clock(), look.MUTED) if row.changed else Content("")

    def _draw_bar(self, row: Child, room: int) -> Content:
        share = row.size_bytes / max(self.table.rows[0].size_bytes, 1)
        return look.bar(share, room, colour(kind_look(self._item.kind).group))

    def _status(self) -> Content:
        if self._item.kind == OTHER and not self._item.cost:
            return look.text("The items that Disk lists are left out here.", look.MUTED)
        return verdict(self._item)

    def action_remove(self) -> None:
        if self._item.kind == OTHER:
            self.ui.tell("refcache never deletes other files. Press c to copy the path for a tool that does.")
        else:
            part = ", or b for its build output" if self._item.build_output_bytes else ""
            self.ui.tell(f"Single folders aren't removed here. Press esc, then d for all of it{part}.")

    def on_table_opened(self) -> None:
        self.action_open()

    def action_open(self) -> None:
        if (row := self.table.current) and row.folder:
            self._go([*self._trail, row.folder])

    def action_up(self) -> None:
        if self._shows_largest:
            self._go(self._trail)
        elif len(self._trail) > 1:
            self._go(self._trail[:-1], self._trail[-1].name)
        else:
            self.dismiss()

    def action_copy(self) -> None:
        if row := self.table.current:
            self.copy(self._trail[-1].path / row.name)


def _largest_first(rows: list[Child]) -> list[Child]:
    return sorted(rows, key=lambda row: (-row.size_bytes, row.name))


def _draw_name(row: Child, room: int) -> Content:
    if not row.folder:
        return look.text(look.tail(row.name, room))
    return look.line((f"{row.name}/", "bold"), (f"  {row.folder.problem or ''}", look.CAUTION))
