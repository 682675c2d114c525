"""The agents of this machine, at the top of Activity."""

from __future__ import annotations

from collections.abc import Callable

from textual.content import Content

from refcache import AgentStatus
from refcache.formatting import format_ago, format_span
from refcache_tui import look
from refcache_tui.widgets.table import Column, Table

_TITLES = {"github": "GitHub", "gitlab": "GitLab"}  # Other kinds only need their first letter in upper case.


class AgentTable(Table[AgentStatus]):
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        columns: list[Column[AgentStatus]] = [
            Column("Agent", 14, lambda row, room: look.text(look.shorten(row.name, room), "bold"), 1, 20),
            Column("", 9, lambda row, _: look.text(_title(row), look.MUTED), needs=72),
            Column("Now", 20, self._draw_work, 4, 46),
            Column("Git", 16, _draw_caching),
        ]
        super().__init__(columns, lambda row: (row.kind, row.path, row.name), mark=_draw_mark, id="agents")

    def _draw_work(self, row: AgentStatus, room: int) -> Content:
        if row.jobs is None:
            return look.text("can't tell" if row.running else "stopped", look.MUTED)
        if not row.jobs:
            return look.text(
                "idle" if row.running else "stopped", look.MUTED if row.running else look.CAUTION
            )
        job = row.jobs[0]
        after = f" for {format_span(self._clock() - job.started)}" if job.started else ""
        if len(row.jobs) > 1:
            after += f", and {len(row.jobs) - 1} more"
        name = look.shorten(job.name, max(room - len(after) - 6, 8))
        return look.line(("busy: ", look.IN_USE), name, (after, look.MUTED))


def _title(agent: AgentStatus) -> str:
    return _TITLES.get(agent.kind, agent.kind.title())


def _draw_mark(agent: AgentStatus) -> Content:
    return look.text("●", look.IN_USE) if agent.jobs else look.text("○", look.MUTED)


def _draw_caching(agent: AgentStatus, room: int) -> Content:
    return look.text(agent.caching, look.GOOD if agent.cached else look.CAUTION)


def agent_details(agent: AgentStatus, now: float, width: int) -> list[Content]:
    rows = look.fact(
        "Git", look.text(look.from_home(agent.summary), "" if agent.cached else look.CAUTION), width
    )
    for job in agent.jobs or ():
        started = f", started {format_ago(job.started, now)}" if job.started else ""
        place = f", in {look.from_home(job.path)}" if job.path else ""
        rows += look.fact("Job", f"{job.name}{started}{place}", width)
    return rows + look.fact("Agent", f"{_title(agent)}, in {agent.path}, as {agent.user}", width)
