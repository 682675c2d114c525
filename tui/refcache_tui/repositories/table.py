"""The list of repositories, and what is said about the one under the cursor."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from textual.content import Content

from refcache import LogRecord, Repository, State
from refcache.formatting import count, format_ago
from refcache_tui import look
from refcache_tui.widgets.kinds import kind_title
from refcache_tui.widgets.table import Column, MarkedTable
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


def verdict(repository: Repository, *, read_only: bool) -> Content:
    """Whether it is safe to remove, and what to press."""
    if read_only and (repository.pinned or repository.state is State.DAMAGED):
        return look.line(look.state(repository), look.keys(("enter", "Open")))
    if repository.state is State.DAMAGED:
        return look.line(
            ("Damaged.", look.BAD),
            " Open it with ",
            ("enter", look.KEY),
            ", then ",
            ("R", look.KEY),
            " repairs it.",
        )
    if repository.pinned:
        return look.line(
            ("Pinned:", look.SPECIAL), " nothing removes it until ", ("p", look.KEY), " unpins it."
        )
    if repository.state is State.FETCHING:
        return look.line(("Being fetched:", look.ACCENT), " it can't be removed just now.")
    if running := [borrower for borrower in repository.borrowers if borrower.lease_until]:
        who = running[0].job or str(running[0].workspace)
        return look.line(
            ("In use", look.IN_USE), f" by {look.tail(who, 40)}. ", ("enter", look.KEY), " shows its jobs."
        )
    if repository.borrowers:
        who = count(len({borrower.workspace for borrower in repository.borrowers}), "idle workspace")
        return look.text(f"Used by {who}, which must go or be detached first.")
    return look.line(
        ("Safe to remove.", look.GOOD), " No workspace uses it, and a job would download it again."
    )


def holds_lines(repository: Repository, now: float, width: int) -> list[Content]:
    rows = [look.text(look.tail(repository.url, width), look.MUTED), Content("")]
    for entry in repository.entries:
        label = look.line(kind_title(entry.kind), f"  {(entry.commit or '')[:7]}  {entry.ref or ''}")
        rows.append(
            look.fit(label, width - 9) + look.fit(look.size(entry.size_bytes, entry.measured), 9, right=True)
        )
    return [*rows, Content(""), look.line(("Fetched ", look.MUTED), format_ago(repository.last_fetched, now))]


def user_lines(repository: Repository, now: float, width: int) -> list[Content]:
    rows = []
    for borrower in repository.borrowers:
        state = ("job running", look.IN_USE) if borrower.lease_until else ("idle", look.GOOD)
        rows += [
            look.text(look.workspace_path(borrower.path, width)),
            look.line("  ", state, (f"  {borrower.job}  {format_ago(borrower.since, now)}", look.MUTED)),
        ]
    return rows or [look.text("No workspace uses it.", look.MUTED)]


def job_lines(records: Sequence[LogRecord], now: float) -> list[Content]:
    return [
        look.line(
            (f"{look.short_age(now - record.time):>4}  ", look.MUTED),
            look.fit(look.text(record.job or record.action), 14),
            look.fit(look.text(look.took(record.seconds), look.MUTED), 6, right=True),
            ("  " + record.outcome, look.OUTCOMES.get(record.outcome, look.MUTED)),
            (f", {record.cause}" if record.cause else "", look.MUTED),
        )
        for record in records
    ] or [look.text("None in the last 30 days.", look.MUTED)]
