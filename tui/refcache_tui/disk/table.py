"""The list of workspaces, and what is said about the one under the cursor."""

from __future__ import annotations

from collections.abc import Callable

from textual.content import Content

from refcache import Workspace, WorkspaceState
from refcache.formatting import format_ago
from refcache_tui import look
from refcache_tui.widgets.marked_table import MarkedTable
from refcache_tui.widgets.table import Column


class WorkspaceList(MarkedTable[Workspace]):
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.largest = 1
        columns: list[Column[Workspace]] = [
            Column(
                "Workspace",
                22,
                lambda row, room: look.text(look.workspace_path(row.name, room)),
                5,
                80,
                sort="name",
            ),
            Column("Size", 9, self._draw_size, right=True, sort="size"),
            Column("", 5, self._draw_bar, 1, needs=70, sort="size"),
            Column("Last job", 17, self._draw_job, 2, 50, needs=60, sort="accessed"),
            Column("Repositories", 20, self._draw_repositories, 2, 60, needs=150),
            Column("State", 7, lambda row, _: _state(row), 1, 11, sort="state"),
        ]
        super().__init__(columns, lambda row: row.name)

    def _draw_size(self, row: Workspace, room: int) -> Content:
        return look.text("?", look.MUTED) if row.state is WorkspaceState.UNREACHABLE else look.size(row)

    def _draw_bar(self, row: Workspace, room: int) -> Content:
        return look.bar(row.size_bytes / self.largest, room, look.ACCENT if row.removable else look.MUTED)

    def _draw_job(self, row: Workspace, room: int) -> Content:
        now = self._clock()
        when = format_ago(row.last_accessed, now) if room >= 36 else look.short_age(now - row.last_accessed)
        job = look.tail(row.job, room - len(when) - 2)
        return look.line(job, (f", {when}" if job else when, look.MUTED))

    def _draw_repositories(self, row: Workspace, room: int) -> Content:
        more = f" +{len(row.repositories) - 1}" if len(row.repositories) > 1 else ""
        first = next(iter(row.repositories), "")
        return look.line(look.repository_name(first, room - len(more)), (more, look.MUTED))


def _state(workspace: Workspace) -> Content:
    if workspace.state is WorkspaceState.IN_USE:
        return look.text("in use", look.GOOD)
    if workspace.state is WorkspaceState.UNREACHABLE:
        return look.text("unreachable", look.MUTED)
    return look.text("idle", look.CAUTION) if workspace.removable else look.text("spared", look.SPECIAL)


def workspace_verdict(workspace: Workspace) -> Content:
    if workspace.obstacle:
        return look.line(
            ("Never deleted: " if workspace.own else "Spared: ", look.SPECIAL),
            look.from_home(workspace.obstacle),
        )
    return look.line(
        ("Safe to delete:", look.GOOD), " its next job checks it out again, and builds from scratch."
    )
