"""Why a repository is so large: the paths that take most of its mirror."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.content import Content

from refcache import LargePath, Repository
from refcache.formatting import format_size
from refcache_tui import look
from refcache_tui.frame.waiting import WaitingScreen
from refcache_tui.widgets.drawing import Drawing
from refcache_tui.widgets.table import Column, Table

_MOST_PATHS = 200


class LargestScreen(WaitingScreen):
    AUTO_FOCUS = "Table"
    HELP = (
        "A path's size is what all of its versions take in the mirror, compressed. "
        "A deleted path is gone from the default branch, but the history still holds it."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape,backspace,left,h", "dismiss", "Back", tooltip="Go back, and stop the search"),
        Binding("c", "copy", "Copy path", tooltip="Copy the path"),
    ]

    def __init__(self, repository: Repository) -> None:
        super().__init__("Reading the history")
        self._repository = repository
        self._mirror_bytes = max(repository.mirror.size_bytes if repository.mirror else 0, 1)
        columns: list[Column[LargePath]] = [
            Column("Size", 8, lambda row, _: look.text(format_size(row.size_bytes)), right=True),
            Column(
                "Share", 5, lambda row, _: look.text(f"{row.size_bytes / self._mirror_bytes:.0%}"), right=True
            ),
            Column("", 8, self._draw_bar, 1, 30, needs=70),
            Column("", 7, lambda row, _: look.text("deleted" if row.deleted else "", look.CAUTION)),
            Column("Path", 16, lambda row, room: look.text(look.tail(row.path, room)), 8),
        ]
        self.table: Table[LargePath] = Table(columns, lambda row: row.path)

    def compose_body(self) -> ComposeResult:
        yield Drawing(self._draw_heading, classes="heading")
        yield self.table
        yield Drawing(lambda width, _: [self.wait_line() or self._status()], id="status")

    def on_mount(self) -> None:
        largest = partial(
            self.ui.cache.largest,
            self._repository,
            limit=_MOST_PATHS,
            on_event=self.search.hear,
            cancel=self.search.cancel,
        )
        self.find(largest, lambda rows: self.table.show(rows, [look.text("It has no files.", look.MUTED)]))

    def _draw_heading(self, width: int, height: int) -> Sequence[Content]:
        name = look.repository_name(self._repository.repository, width - 38).stylize("bold")
        return [
            look.line("Largest paths of ", name, (f"  mirror {format_size(self._mirror_bytes)}", look.MUTED))
        ]

    def _draw_bar(self, row: LargePath, room: int) -> Content:
        largest = max(self.table.rows[0].size_bytes, 1)
        return look.bar(row.size_bytes / largest, room, look.CAUTION if row.deleted else look.ACCENT)

    def _status(self) -> Content:
        shown, deleted = (
            format_size(sum(row.size_bytes for row in self.table.rows if row.deleted or every))
            for every in (True, False)
        )
        return look.text(f"These take {shown}, of which {deleted} is deleted and only in the history.")

    def action_copy(self) -> None:
        if row := self.table.current:
            self.copy(row.path)
