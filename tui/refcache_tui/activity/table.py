"""Tasks and the history's records as one list, and the details of one of them."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Sequence

from textual.content import Content

from refcache import LogRecord
from refcache.formatting import format_size, format_span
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
    """Merge tasks and history records into one list. Records that repeat our own tasks are left out."""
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
    return look.has_words(
        f"{task.action} {task.subject} {task.owner} {task.status.value} {task.summary}", terms
    )


_MARKS = {
    Status.RUNNING: ("▶", look.ACCENT),
    Status.QUEUED: ("·", look.MUTED),
    Status.DONE: ("✓", look.GOOD),
    Status.FAILED: ("✗", look.BAD),
    Status.CANCELLED: ("-", look.CAUTION),
}
_SLOW_SECONDS = 10


class TimelineTable(Table[Happening]):
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        columns: list[Column[Happening]] = [
            Column("When", look.AGE_WIDTH, self._draw_age, needs=70),
            Column("What", 8, lambda row, _: look.text(_action_of(row), look.MUTED), needs=100),
            Column("Repository", 17, _draw_subject, 2, 36),
            Column("By", 12, _draw_owner, 1, 28, needs=60),
            Column("Agent", 10, _draw_agent, 1, 20, needs=112),
            Column("Took", 5, self._draw_time_taken, right=True, needs=130),
            Column("Result", 20, _draw_result, 8),
        ]
        super().__init__(columns, lambda row: row, mark=_draw_mark, id="history")

    def _draw_age(self, row: Happening, room: int) -> Content:
        return look.ago(end_of(row), self._clock(), look.MUTED) if end_of(row) else Content("")

    def _draw_time_taken(self, row: Happening, room: int) -> Content:
        if isinstance(row, LogRecord):
            seconds = row.seconds
        elif row.started:
            seconds = (row.finished or self._clock()) - row.started
        else:
            return Content("")
        is_slow = seconds >= _SLOW_SECONDS and row.action != "job"
        return look.text(look.took(seconds), look.CAUTION if is_slow else look.MUTED)


def _draw_mark(row: Happening) -> Content:
    if isinstance(row, LogRecord) and row.went_without_the_cache:
        return look.text("!", f"bold {look.CAUTION}")
    if isinstance(row, LogRecord) and not row.error and row.action in ("remove", "job"):
        return Content("")
    return look.text(*_MARKS[status_of(row)])


def _action_of(row: Happening) -> str:
    return "warm" if isinstance(row, LogRecord) and row.warmed else row.action


def _draw_agent(row: Happening, room: int) -> Content:
    return look.text(look.shorten(row.agent, room) if isinstance(row, LogRecord) else "", look.MUTED)


def status_of(row: Happening) -> Status:
    return row.status if isinstance(row, Task) else Status.FAILED if row.outcome == "failed" else Status.DONE


def subject_of(row: Happening) -> str:
    if isinstance(row, Task):
        return row.subject
    return row.repository or row.url or row.path


def title_of(row: Happening) -> str:
    if isinstance(row, Task):
        return f"{row.action} {look.from_home(row.subject)}"
    if row.removed_outside:
        name = row.item or look.workspace_path(row.removed_outside, 60)
    else:
        name = look.from_home(subject_of(row))
    return " ".join(filter(None, (_action_of(row), row.kind, name)))


def _draw_subject(row: Happening, room: int) -> Content:
    if isinstance(row, LogRecord) and row.removed_outside:
        return look.text(look.item_name(row.item, room) if row.item else look.workspace_path(row.path, room))
    return look.repository_name(look.from_home(subject_of(row)), room)


def _draw_owner(row: Happening, room: int) -> Content:
    if isinstance(row, Task):
        return (
            look.text(f"you: {row.action}", look.MUTED)
            if row.run
            else look.text(look.shorten(row.owner, room))
        )
    if row.by_policy:
        return look.text("the policy")
    if row.job:
        return look.text(look.shorten(row.job, room))
    is_ours = (row.host, row.pid) == (os.uname().nodename, os.getpid())
    return look.text("you" if is_ours else "a command", look.MUTED)


def _draw_result(row: Happening, room: int) -> Content:
    if isinstance(row, LogRecord):
        if row.error:
            return look.text(reason_first(row.error, row.url), look.BAD)
        result = (row.result, look.OUTCOMES.get(row.result, ""))
        if row.action == "job":
            return look.line("ended", (f" after {format_span(row.seconds)}", look.MUTED))
        slow = f" in {look.took(row.seconds)}" if row.seconds >= _SLOW_SECONDS else ""
        return look.line(result, (slow, look.CAUTION), (f", {row.cause}" if row.cause else "", look.MUTED))
    if row.status is not Status.RUNNING:
        words = row.summary or row.status.value
        return look.text(words, look.BAD if row.status is Status.FAILED else look.MUTED)
    if not row.progress or row.progress.percent is None:
        return look.text(progress.phase(row), look.ACCENT)
    # The pane below shows all the figures of the selected task, so a narrow row drops them first.
    figures = progress.transfer(row)[: 3 if room >= 66 else 2 if room >= 33 else 1]
    phase = look.fit(look.text(progress.phase(row), look.MUTED), 19) if room >= 52 else Content("")
    meter = min(max(room - phase.cell_length - (32 if room >= 66 else 21), 12), 40)
    return look.line(phase, progress.meter(row, meter), "  " + "  ".join(figures))


def details_of(row: Happening, earlier_removals: Sequence[LogRecord], width: int) -> list[Content]:
    """The lines that describe a row.

    `earlier_removals` has the removals of the row's repository, newest first. They may explain a miss.
    """
    if isinstance(row, Task):
        return [
            line for entry in row.log.copy() for line in look.wrapped(look.text(look.from_home(entry)), width)
        ]
    facts = _about_a_removal(row) if row.action == "remove" else _about_a_request(row, earlier_removals)
    when = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(row.time))
    facts += [("Path", row.path), ("Ended", f"{when}, pid {row.pid} on {row.host}")]
    rows = look.fact("Failed", look.text(look.from_home(row.error), look.BAD), width)
    return rows + [line for label, value in facts for line in look.fact(label, value, width)]


def _about_a_removal(record: LogRecord) -> list[tuple[str, str]]:
    freed = format_size(record.freed_bytes)
    if record.free_bytes or record.kind:
        freed += f", when the disk had {format_size(record.free_bytes)} free"
    used = f"{format_span(record.time - record.last_used)} before it went" if record.last_used else ""
    # The note starts with the kind, which the title shows.
    why = record.note.removeprefix(f"{record.kind}, ")
    return [("Why", why), ("Rule", record.rule), ("Freed", freed), ("Last used", used)]


def _about_a_request(record: LogRecord, earlier_removals: Sequence[LogRecord]) -> list[tuple[str, str]]:
    why = record.note
    if record.result == "miss":
        why = f"{_why_missed(record, earlier_removals)} {why}".strip()
    elif record.outcome == "bypassed":
        why = f"It went without the cache. {why}".strip()
    times = [f"{record.seconds:.1f} s"]
    if record.waited_seconds:
        times.append(f"waited {record.waited_seconds:.1f} s for {record.waited_for or 'another process'}")
    if record.remote_seconds:
        times.append(f"the remote took {record.remote_seconds:.1f} s")
    if record.action == "job":
        times = [format_span(record.seconds)]
    elif record.outcome != "bypassed":
        times.append(f"downloaded {format_size(record.fetched_bytes) if record.fetched_bytes else 'nothing'}")
    job = ", ".join(filter(None, (record.job, record.agent and f"on {record.agent}", record.ref)))
    return [("Why", why), ("Took", "; ".join(times)), ("Job", job)]


def _why_missed(miss: LogRecord, removals: Sequence[LogRecord]) -> str:
    if miss.action == "snapshot":
        return "The cache had no snapshot of this commit."
    for removal in removals:
        if removal.time < miss.time and removal.removed_the_repository:
            who = "The policy" if removal.by_policy else "Someone"
            before = format_span(miss.time - removal.time)
            return f"{who} had removed it from the cache {before} earlier ({removal.note})."
    return "The cache had no copy of this repository yet. Warming it (2, then w) avoids such a miss."
