"""Usage: where the space went, and what the cache gave in return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.content import Content

from refcache import Counts, sort_rows
from refcache.formatting import DAY, count, format_size, format_time
from refcache_tui import look
from refcache_tui.feed import is_removable
from refcache_tui.screens.base import CacheScreen
from refcache_tui.widgets.charts import daily_columns, size_bars
from refcache_tui.widgets.drawing import Drawing

_AGES = (
    ("today", DAY, look.GOOD),
    ("this week", 7 * DAY, look.GOOD),
    ("this month", 30 * DAY, look.ACCENT),
    ("1-3 months", 90 * DAY, look.CAUTION),
    ("longer ago", float("inf"), look.BAD),
)


class UsageScreen(CacheScreen):
    SECTION = "usage"
    HELP = (
        "Removable is what nothing pins, borrows or fetches. A hit is a request whose repository was cached."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("p,enter", "app.section('prune')", "Plan a prune", tooltip="Plan a prune"),
        Binding("escape", "app.section('repositories')", "Back", tooltip="Back to the repositories"),
    ]

    def compose_body(self) -> ComposeResult:
        yield Drawing(self._draw_gauges, id="gauges")
        with Horizontal(id="sizes"):
            yield Drawing(self._draw_largest, "Largest", classes="card", id="largest")
            yield Drawing(self._draw_ages, "By last use", classes="card", id="ages")
        with Horizontal(id="days"):
            series: list[tuple[str, Callable[[Counts], int], Callable[[int], str], str]] = [
                ("Hits", lambda day: day.hits + day.updates, "{:,}".format, look.GOOD),
                ("Misses", lambda day: day.misses + day.bypasses, "{:,}".format, look.CAUTION),
                ("Downloaded", lambda day: day.fetched_bytes, format_size, look.ACCENT),
            ]
            for title, pick, show, style in series:
                yield Drawing(partial(self._draw_days, pick, show, style), title, classes="card")

    def _draw_gauges(self, width: int, height: int) -> Sequence[Content]:
        view = self.ui.view
        if not (stats := view.stats):
            return []
        disk, size, removable = max(stats.disk_bytes, 1), stats.size_bytes, view.removable_bytes
        others = max(disk - stats.free_bytes - size, 0)
        limit = stats.max_size
        meter = max(width - 50, 6)

        def row(label: str, shares: list[tuple[float, str]], figure: str, note: str) -> Content:
            return look.line(
                (f"{label:10}", look.MUTED),
                look.gauge(shares, meter),
                (f" {figure:>9}", "bold"),
                (f" {note}", look.MUTED),
            )

        used = size / max(limit, 1) if limit is not None else 0
        return [
            row(
                "Disk",
                [(size / disk, look.ACCENT), (others / disk, look.MUTED)],
                format_size(stats.free_bytes),
                f"free of {format_size(disk)}, {size / disk:.0%} cache",
            ),
            row(
                "Quota",
                [(used, look.fullness(used))],
                format_size(size),
                "used; no max-size is set" if limit is None else f"used of {format_size(limit)} ({used:.0%})",
            ),
            row(
                "Removable",
                [(removable / max(size, 1), look.SPECIAL)],
                format_size(removable),
                "now, affecting no workspace",
            ),
        ]

    def _draw_largest(self, width: int, height: int) -> Sequence[Content]:
        largest = sort_rows(self.ui.view.repositories, "size")[:height]
        longest = max((len(row.repository) for row in largest), default=0)
        room = longest if longest + 20 <= width else width // 2
        rows = [
            (look.repository_name(row.repository, room, longest), row.size_bytes, look.ACCENT)
            for row in largest
        ]
        return size_bars(rows, room, width) or [look.text("The cache is empty.", look.MUTED)]

    def _draw_ages(self, width: int, height: int) -> Sequence[Content]:
        now = self.ui.clock()
        totals = [[0, 0, 0] for _ in _AGES]  # bytes, removable bytes, entries
        for repository in self.ui.view.repositories:
            for entry in repository.entries:
                bucket = next(
                    total
                    for total, (_, limit, _) in zip(totals, _AGES, strict=True)
                    if now - entry.last_accessed < limit
                )
                bucket[0] += entry.size_bytes
                bucket[1] += entry.size_bytes * is_removable(entry)
                bucket[2] += 1
        bars = size_bars(
            [
                (look.text(label), total[0], style)
                for (label, _, style), total in zip(_AGES, totals, strict=True)
            ],
            10,
            width,
        )
        if height < 2 * len(bars):
            return bars
        rows = []
        for bar, (_, removable, entries) in zip(bars, totals, strict=True):
            note = f"{'':20}{count(entries, 'entry', 'entries')}, {format_size(removable)} removable"
            rows += [bar, look.text(note, look.MUTED), *[Content("")] * (height >= 3 * len(bars))]
        return rows

    def _draw_days(
        self, pick: Callable[[Counts], int], show: Callable[[int], str], style: str, width: int, height: int
    ) -> Sequence[Content]:
        days, now = self.ui.view.stats.days if self.ui.view.stats else {}, self.ui.clock()
        dates = (format_time(now - ago * DAY)[:10] for ago in reversed(range(max(min(width // 2, 30), 2))))
        return daily_columns([pick(days.get(date, Counts())) for date in dates], show, style, width, height)
