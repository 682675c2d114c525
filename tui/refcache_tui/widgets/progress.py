"""How a task's progress is drawn."""

from __future__ import annotations

from collections.abc import Sequence

from textual.content import Content

from refcache.formatting import format_size
from refcache_tui import look
from refcache_tui.work.tasks import Status, Task


def meter(task: Task, width: int) -> Content:
    """A bar and a percentage."""
    percent = task.progress.percent if task.progress else None
    label = "" if percent is None else f"{percent}%"
    return look.line(look.gauge([((percent or 0) / 100, look.ACCENT)], max(width - 5, 0)), f" {label:>4}")


def phase(task: Task) -> str:
    if task.progress:
        return task.progress.phase
    return "Asking the remote" if task.fetches else "Working"


def transfer(task: Task) -> list[str]:
    """Bytes, rate and time left, as far as they are known, or else the time so far."""
    progress, left = task.progress, task.seconds_left()
    if task.status is not Status.RUNNING:
        return []
    if not progress or (progress.bytes is None and left is None):
        return [look.duration(task.clock() - task.started)]
    return [
        *([format_size(progress.bytes)] if progress.bytes is not None else []),
        *([f"{format_size(progress.rate)}/s"] if progress.rate is not None else []),
        *([f"{look.duration(left)} left"] if left is not None else []),
    ]


def progress_lines(running: Sequence[Task], queued: int, width: int, height: int) -> list[Content]:
    """The strip above the footer: a line for each running task."""
    hidden = len(running) - height
    shown = running[: height - 1] if hidden > 0 or queued else running
    # The phase and the figures take 50 columns, and on a wide screen the owner takes 20 more.
    room = width - 50 - 20 * (width >= 105)
    name_width = min(max(room // 2, 12), 44)
    meter_width = min(max(room - name_width, 8), 40)
    rows = []
    for task in shown:
        owner = f"  {task.owner}" if not task.run else ""
        rows.append(
            look.line(
                look.fit(look.repository_name(task.subject, name_width), name_width),
                " ",
                look.fit(look.text(phase(task), look.MUTED), 18),
                meter(task, meter_width),
                "  " + "  ".join(transfer(task)),
                (owner if width >= 105 else "", look.SPECIAL),
            )
        )
    if rest := len(running) - len(shown) + queued:
        rows.append(
            look.line((f"and {rest:,} more: see ", look.MUTED), ("4", look.KEY), (" Activity", look.MUTED))
        )
    return rows
