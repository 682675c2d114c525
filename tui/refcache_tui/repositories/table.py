"""The list of repositories."""

from __future__ import annotations

from collections.abc import Callable

from textual.content import Content

from refcache import Repository
from refcache_tui import look
from refcache_tui.widgets.marked_table import MarkedTable
from refcache_tui.widgets.table import Column
from refcache_tui.work.tasks import Task


class RepositoryList(MarkedTable[Repository]):
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.busy: dict[str, Task] = {}
        self.largest = 1
        super().__init__(self._list_columns(), lambda row: row.repository)

    def _list_columns(self) -> list[Column[Repository]]:
        def ago(moment: float | None) -> Content:
            return look.ago(moment or 0, self._clock())

        return [
            Column(
                "Repository",
                14,
                _draw_name,
                12,
                50,
                sort="name",
            ),
            Column(
                "Size", 8, lambda row, _: look.size(row.size_bytes, row.measured), right=True, sort="size"
            ),
            Column(
                "",
                4,
                lambda row, room: look.bar(row.size_bytes / self.largest, room),
                1,
                needs=70,
                sort="size",
            ),
            Column("Last used", 11, lambda row, _: ago(row.last_accessed), needs=60, sort="accessed"),
            Column("Fetched", 11, lambda row, _: ago(row.last_fetched), needs=108, sort="fetched"),
            Column("Hits", 6, lambda row, _: look.text(f"{row.hits:,}"), right=True, needs=90, sort="hits"),
            Column(
                "Snapshots",
                11,
                lambda row, _: look.text(len(row.snapshots) or ""),
                right=True,
                needs=128,
                sort="snapshots",
            ),
            Column("State", 20, self._draw_state, 1, 28, sort="state"),
        ]

    def _draw_state(self, row: Repository, room: int) -> Content:
        if not (task := self.busy.get(row.repository)):
            return look.state(row, room)
        doing = "fetching" if task.fetches else task.action
        percent = task.progress.percent if task.progress else None
        return look.text(doing if percent is None else f"{doing} {percent}%", f"bold {look.ACCENT}")


def _draw_name(row: Repository, room: int) -> Content:
    note = "  shallow" if row.shallow and not row.mirror else ""
    return look.line(
        look.repository_name(row.repository, room - len(note), 44 - len(note)), (note, look.MUTED)
    )
