"""Activity's rows: the work that is going on, continuing into the history."""

from __future__ import annotations

from collections.abc import Sequence

from refcache import LogRecord
from refcache_tui.work.tasks import Status, Task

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
