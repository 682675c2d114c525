"""Tasks and the history's records as one list, and the extra_fields of one of them."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence

from textual.content import Content

from refcache import LogRecord
from refcache.formatting import format_size
from refcache_tui import look
from refcache_tui.widgets import progress
from refcache_tui.widgets.table import Column, Table
from refcache_tui.work.tasks import Status, Task, reason_first

Happening = Task | LogRecord
# The history rounds its times.
_SLACK = 0.01


def timeline(
    tasks: Sequence[Task], records: Sequence[LogRecord], terms: str, *, failed: bool
) -> list[Happening]:
    """Each thing once: our tasks stand in for their records."""
    ours = [task for task in tasks if task.run and task.started and task.fetches]
    repeats = {
        record
        for record in records
        if record.action == "fetch" and any(_is_of(record, task) for task in ours)
    }
    shown = [task for task in tasks if _matches(task, terms, failed)]
    past: list[Happening] = [task for task in shown if not task.active]
    past += (record for record in records if record not in repeats)
    return [*(task for task in shown if task.active), *sorted(past, key=end_of, reverse=True)]


def end_of(happening: Happening) -> float:
    return happening.finished if isinstance(happening, Task) else happening.time


def _is_of(record: LogRecord, task: Task) -> bool:
    if (record.host, record.pid) != task.process or record.repository != task.subject:
        return False
    return record.time >= task.started - _SLACK and (task.active or record.time <= task.finished + _SLACK)


def _matches(task: Task, terms: str, failed: bool) -> bool:
    if failed and task.status is not Status.FAILED:
        return False
    text = " ".join((task.action, task.subject, task.owner, task.status.value, task.summary)).casefold()
    return all(
        term[1:] not in text if term.startswith("!") and term[1:] else term in text
        for term in terms.casefold().split()
    )


_MARKS = {
    Status.RUNNING: ("▶", look.ACCENT),
    Status.QUEUED: ("·", look.MUTED),
    Status.DONE: ("✓", look.GOOD),
    Status.FAILED: ("✗", look.BAD),
    Status.CANCELLED: ("-", look.CAUTION),
}
_DONE = {"fetch": "fetched", "remove": "removed"}
_SLOW_SECONDS = 10


class TimelineTable(Table[Happening]):
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        columns: list[Column[Happening]] = [
            Column("Ago", 3, self._draw_age, right=True, needs=60),
            Column("What", 8, lambda row, _: look.text(row.action, look.MUTED), needs=100),
            Column("Of", 13, _draw_subject, 2, 50),
            Column("By", 14, _draw_owner, 2, 30, needs=70),
            Column("Took", 5, self._draw_time_taken, right=True),
            Column("Waited", 6, _draw_wait, right=True, needs=130),
            Column("Fetched", 8, _draw_download, right=True, needs=130),
            Column("Result", 20, _draw_result, 8),
        ]
        super().__init__(columns, lambda row: row, mark=lambda row: look.text(*_MARKS[status_of(row)]))

    def _draw_age(self, row: Happening, room: int) -> Content:
        return look.text(look.short_age(self._clock() - end_of(row)) if end_of(row) else "", look.MUTED)

    def _draw_time_taken(self, row: Happening, room: int) -> Content:
        if isinstance(row, LogRecord):
            seconds = row.seconds
        elif row.started:
            seconds = (row.finished or self._clock()) - row.started
        else:
            return Content("")
        return look.text(look.took(seconds), f"bold {look.CAUTION}" if seconds >= _SLOW_SECONDS else "")


def status_of(row: Happening) -> Status:
    return row.status if isinstance(row, Task) else Status.FAILED if row.outcome == "failed" else Status.DONE


def subject_of(row: Happening) -> str:
    if isinstance(row, Task):
        return row.subject
    return row.repository or row.url or row.path


def title_of(row: Happening) -> str:
    if isinstance(row, LogRecord) and row.removed_outside:
        return f"remove {look.workspace_path(row.removed_outside, 60)}"
    return f"{row.action} {look.from_home(subject_of(row))}"


def _draw_subject(row: Happening, room: int) -> Content:
    if isinstance(row, LogRecord) and row.removed_outside:
        return look.text(look.workspace_path(row.removed_outside, room))
    return look.repository_name(look.from_home(subject_of(row)), room)


def _draw_owner(row: Happening, room: int) -> Content:
    if isinstance(row, Task):
        return (
            look.text(f"you: {row.action}", look.MUTED) if row.run else look.text(look.tail(row.owner, room))
        )
    if row.job:
        return look.text(look.tail(row.job, room))
    is_ours = (row.host, row.pid) == (os.uname().nodename, os.getpid())
    return look.text("you" if is_ours else f"pid {row.pid}", look.MUTED)


def _draw_wait(row: Happening, room: int) -> Content:
    waited = row.waited_seconds if isinstance(row, LogRecord) else 0
    return look.text(look.took(waited) if waited else "")


def _draw_download(row: Happening, room: int) -> Content:
    size = row.fetched_bytes if isinstance(row, LogRecord) else row.progress and row.progress.bytes
    return look.text(format_size(size) if size else "")


def _draw_result(row: Happening, room: int) -> Content:
    if isinstance(row, LogRecord):
        if row.error:
            return look.text(reason_first(row.error), look.BAD)
        word = _DONE.get(row.action, row.outcome) if row.outcome == "done" else row.outcome
        outcome = (word, look.OUTCOMES.get(row.outcome, look.MUTED))
        return look.line(outcome, f", {row.cause}" if row.cause else "")
    if row.status is not Status.RUNNING:
        words = row.summary or row.status.value
        return look.text(words, look.BAD if row.status is Status.FAILED else look.MUTED)
    if not row.progress or row.progress.percent is None:
        return look.text(progress.phase(row), look.ACCENT)
    # The figures of the selected task are all under its log, so here they give way first.
    figures = progress.transfer(row)[: 3 if room >= 66 else 2 if room >= 33 else 1]
    phase = look.fit(look.text(progress.phase(row), look.MUTED), 19) if room >= 52 else Content("")
    meter = min(max(room - phase.cell_length - (32 if room >= 66 else 21), 12), 40)
    return look.line(phase, progress.meter(row, meter), "  " + "  ".join(figures))


def extra_fields(row: Happening) -> list[Content]:
    if isinstance(row, Task):
        return [look.text(look.from_home(entry)) for entry in row.log.copy()]
    times = [f"Took {row.seconds:.1f} s"]
    if row.waited_seconds:
        times.append(f"waited {row.waited_seconds:.1f} s for {row.waited_for or 'another process'}")
    if row.remote_seconds:
        times.append(f"the remote took {row.remote_seconds:.1f} s")
    if row.action == "remove":
        times.append(f"freed {format_size(row.freed_bytes)}")
    else:
        times.append(f"downloaded {format_size(row.fetched_bytes) if row.fetched_bytes else 'nothing'}")
    when = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(row.time))
    facts = (row.job, row.ref, look.from_home(row.path), f"ended {when}", f"pid {row.pid} on {row.host}")
    return [
        *([look.text(look.from_home(row.error), look.BAD)] if row.error else []),
        look.text("; ".join(times) + "."),
        *([look.text(look.from_home(row.note))] if row.note else []),
        look.text(", ".join(filter(None, facts)), look.MUTED),
    ]
