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
    """Each thing once: our tasks stand in for their records, and records for other processes' tasks."""
    ours = [task for task in tasks if task.run and task.started and task.fetches]
    processes = {task.process for task in tasks}
    known = [record for record in records if (record.host, record.pid) in processes]
    repeats = {
        record for record in known if record.action == "fetch" and any(_is_of(record, task) for task in ours)
    }
    shown = [
        task
        for task in tasks
        if _matches(task, terms, failed)
        and not (task.status is Status.ENDED and any(_ends(record, task) for record in known))
    ]
    past: list[Happening] = [task for task in shown if not task.active]
    past += (record for record in records if record not in repeats)
    return [*(task for task in shown if task.active), *sorted(past, key=end_of, reverse=True)]


def end_of(happening: Happening) -> float:
    return happening.finished if isinstance(happening, Task) else happening.time


def _ends(record: LogRecord, task: Task) -> bool:
    return (record.host, record.pid) == task.process and record.time >= task.started - _SLACK


def _is_of(record: LogRecord, task: Task) -> bool:
    in_time = task.active or record.time <= task.finished + _SLACK
    return record.repository == task.subject and _ends(record, task) and in_time


def _matches(task: Task, terms: str, failed: bool) -> bool:
    if failed and task.status is not Status.FAILED:
        return False
    text = " ".join((task.action, task.subject, task.owner, task.status.value, task.summary)).casefold()
    return all(
        term[1:] not in text if term.startswith("!") and term[1:] else term in text
        for term in terms.casefold().split()
    )
