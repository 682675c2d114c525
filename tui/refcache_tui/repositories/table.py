"""The list of repositories, and what is said about the one under the cursor."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from textual.content import Content

from refcache import DiskItem, LogRecord, Repository, State
from refcache.formatting import count, format_ago
from refcache_tui import look
from refcache_tui.widgets.kinds import colour, kind_look, kind_title
from refcache_tui.widgets.table import Column, MarkedTable
from refcache_tui.widgets.verdict import item_state, verdict
from refcache_tui.work.tasks import Task
from refcache_tui.work.view import View


class RepositoryList(MarkedTable[Repository]):
    def __init__(self, clock: Callable[[], float]) -> None:
        self.busy: dict[str, Task] = {}
        self.workspaces: Mapping[str, Sequence[DiskItem]] = {}
        self.largest = 1
        age = look.AGE_WIDTH
        columns: list[Column[Repository]] = [
            Column("Repository", 18, _draw_name, 12, 46, sort="name"),
            Column(
                "Size", 8, lambda row, _: look.size(row.size_bytes, row.measured), right=True, sort="size"
            ),
            Column("", 4, self._draw_bar, 2, 30, needs=70, sort="size"),
            Column(
                "Last used",
                age,
                lambda row, _: look.ago(row.last_accessed, clock()),
                needs=64,
                sort="accessed",
            ),
            Column(
                "Fetched", age, lambda row, _: look.ago(row.last_fetched, clock()), needs=146, sort="fetched"
            ),
            Column("Hits", 6, lambda row, _: look.text(f"{row.hits:,}"), right=True, needs=90, sort="hits"),
            Column("Built by", 19, self._draw_builders, 2, 34, needs=112),
            Column("State", 20, self._draw_state, 1, 28, sort="state"),
        ]
        super().__init__(columns, lambda row: row.repository)

    def _draw_bar(self, row: Repository, room: int) -> Content:
        return look.bar(row.size_bytes / self.largest, room, colour(kind_look(row.entries[0].kind).group))

    def _draw_builders(self, row: Repository, room: int) -> Content:
        workspaces = self.workspaces.get(row.repository, ())
        agents = sorted({workspace.where for workspace in workspaces if workspace.where})
        if agents and len(names := ", ".join(agents)) <= room:
            return look.text(names)
        return look.text(count(len(workspaces), "workspace") if workspaces else "")

    def _draw_state(self, row: Repository, room: int) -> Content:
        if not (task := self.busy.get(row.repository)):
            return look.state(row, room)
        doing = "fetching" if task.fetches else task.action
        percent = task.progress.percent if task.progress else None
        return look.text(doing if percent is None else f"{doing} {percent}%", f"bold {look.ACCENT}")


def _draw_name(row: Repository, room: int) -> Content:
    note = "  shallow" if row.shallow and not row.mirror else ""
    name = look.repository_name(row.repository, room - len(note), 44 - len(note))
    return look.line(name, (note, look.MUTED))


def repository_verdict(repository: Repository, view: View, *, read_only: bool) -> Content:
    """The Disk screen's verdict on the repository's entry that is hardest to remove."""
    if repository.state is State.DAMAGED:
        cure = look.line(" Open it with ", ("enter", look.KEY), ", then ", ("R", look.KEY), " repairs it.")
        return look.line(("Damaged.", look.BAD), "" if read_only else cure)
    items = [item for entry in repository.entries if (item := view.by_path.get(entry.path))]
    hardest = max(items, key=lambda item: (bool(item.reason), bool(item.dependents)), default=None)
    return verdict(hardest, read_only=read_only) if hardest else Content("")


def holds_lines(repository: Repository, now: float, width: int) -> list[Content]:
    rows = [look.text(look.tail(repository.url, width), look.MUTED)]
    for entry in repository.entries:
        if entry.commit:
            about = f"{entry.commit[:7]}  {entry.ref or ''}"
        else:
            about = f"fetched {format_ago(entry.last_fetched, now)}"
        label = look.line(look.fit(kind_title(entry.kind), 10), about)
        size = look.size(entry.size_bytes, entry.measured)
        rows.append(look.fit(label, width - 9) + look.fit(size, 9, right=True))
    return rows


def workspace_lines(repository: Repository, view: View, now: float, width: int) -> list[Content]:
    """Every workspace that builds it, whether or not that reads from the mirror."""
    workspaces = view.workspaces.get(repository.repository, ())
    others, rows = list(repository.borrowers), []
    for workspace in workspaces:
        inside = [each for each in others if workspace.path and each.path.is_relative_to(workspace.path)]
        others = [each for each in others if each not in inside]
        name = look.text(workspace.where or look.workspace_path(workspace.path, width - 10), "bold")
        size = look.size(workspace.size_bytes, workspace.measured)
        link = "reads from the mirror" if inside else "has its own copy"
        state = item_state(workspace, 24) if workspace.reason else look.ago(workspace.last_accessed, now)
        rows.append(look.fit(name, width - 9) + look.fit(size, 9, right=True))
        rows.append(look.line("  ", state, (f", {link}", look.MUTED)))
    for borrower in others:
        state = (
            look.text("job running", look.IN_USE) if borrower.lease_until else look.ago(borrower.since, now)
        )
        rows.append(look.text(look.workspace_path(borrower.path, width), "bold"))
        rows.append(look.line("  ", state, (f"  {borrower.job}", look.MUTED)))
    return rows or [look.text("No workspace builds it.", look.MUTED)]


def job_lines(records: Sequence[LogRecord], now: float) -> list[Content]:
    rows = [
        look.line(
            look.fit(look.ago(record.time, now, look.MUTED), look.AGE_WIDTH + 2),
            look.fit(look.text(record.job or record.action), 16),
            ("  " + record.result, look.OUTCOMES.get(record.result, look.MUTED)),
            (f", {record.cause}" if record.cause else "", look.MUTED),
        )
        for record in records
    ]
    return rows or [look.text("None in the last 30 days.", look.MUTED)]
