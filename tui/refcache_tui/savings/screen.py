"""Usage: where the disk went, and what the cache gave in return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.content import Content

from refcache import Counts, DiskUsage, disk_usage
from refcache.formatting import DAY, format_size, format_time
from refcache_tui import look
from refcache_tui.frame.screen import CacheScreen
from refcache_tui.savings.amounts import Amount, Amounts
from refcache_tui.savings.charts import daily_columns
from refcache_tui.savings.disk_table import DiskTable, parts_of
from refcache_tui.widgets.drawing import Drawing
from refcache_tui.widgets.tabs import Tabs

# From and to how many days ago.
_AGES = {
    "today": (0, 1, look.GOOD),
    "this week": (1, 7, look.GOOD),
    "this month": (7, 30, look.ACCENT),
    "1-3 months": (30, 90, look.CAUTION),
    "longer ago": (90, None, look.BAD),
}
_SERIES: dict[str, tuple[Callable[[Counts], int], Callable[[int], str], str]] = {
    "Saved by day": (lambda day: day.saved_bytes, look.signed_size, look.GOOD),
    "Hits": (lambda day: day.hits, "{:,}".format, look.GOOD),
    "Updates": (lambda day: day.updates, "{:,}".format, look.ACCENT),
    "Misses": (lambda day: day.misses + day.bypasses, "{:,}".format, look.CAUTION),
    "Downloaded": (lambda day: day.fetched_bytes, format_size, look.ACCENT),
}
_NOT_PAID_BACK = ("A mirror downloads all history", "once. Later jobs pay that back.")
_PANELS = ("Savings", "Requests", "Last use")


class UsageScreen(CacheScreen):
    SECTION = "usage"
    AUTO_FOCUS = "#disk"
    HELP = (
        "Reclaimable is what the disk would gain from a prune that harms no job. "
        "Saved is an estimate on the low side: what the same requests would have downloaded at depth 1, "
        "less what the cache did download. A hit downloads nothing, and an update only what is new."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "open", "Open", key_display="enter", tooltip="Open this row"),
        Binding("tab", "app.focus_next", "Other list", tooltip="Move to the next list"),
        Binding("right,l", "panel(1)", "Next panel", key_display="→"),
        Binding("left,h", "panel(-1)", "Previous panel", show=False),
        Binding("p", "app.section('prune')", "Plan a prune"),
        Binding(
            "escape", "app.section('repositories')", "Back", show=False, tooltip="Back to the repositories"
        ),
    ]

    def __init__(self) -> None:
        super().__init__()
        self.table = DiskTable()
        self._saved = Amounts("Repository", "Saved", look.repository_name, "saved")
        self._ages = Amounts("Last used", "Cache", lambda label, _: look.text(label), "ages")
        self._panel = 0

    def compose_body(self) -> ComposeResult:
        saved, *requests = (Drawing(partial(self._draw_days, name), name, classes="card") for name in _SERIES)
        yield self.table
        yield Drawing(lambda width, _: [self._meaning()], id="meaning")
        with Horizontal(id="savings-bar"):
            yield Tabs(id="panel-tabs")
            yield Drawing(lambda width, _: [self._savings(width)], id="savings")
        yield Horizontal(saved, self._saved, classes="panel")
        yield Horizontal(*requests, classes="panel")
        yield Horizontal(self._ages, classes="panel", id="by-age")

    def show_body(self) -> None:
        view, now = self.ui.view, self.ui.clock()
        self.in_background("usage", lambda: disk_usage(self.ui.feed.watch.survey()), self._show_disk)
        saved = view.stats.saved_by_repository if view.stats else {}
        rows = [Amount(name, size, look.BAD if size < 0 else look.GOOD) for name, size in saved.items()]
        none = [look.text("No job has used the cache yet.", look.MUTED)]
        self._saved.show(sorted(rows, key=lambda row: -row.size_bytes), none)
        days = [(max(now - row.last_accessed, 0) / DAY, row.size_bytes) for row in view.repositories]
        self._ages.show(
            [
                Amount(label, sum(size for age, size in days if low <= age < (high or float("inf"))), style)
                for label, (low, high, style) in _AGES.items()
            ]
        )
        self._show_panels()

    def _show_disk(self, usage: DiskUsage) -> None:
        self.table.show(parts_of(usage))
        self.on_table_moved()

    def _show_panels(self) -> None:
        for index, panel in enumerate(self.query(".panel")):
            panel.set_class(index == self._panel, "-current")
        self.query_one("#panel-tabs", Tabs).show([look.text(name) for name in _PANELS], self._panel)

    def _meaning(self) -> Content:
        if not (part := self.table.current):
            return look.text("Reading the cache…", look.MUTED)
        if not all(workspace.measured for workspace in self.ui.view.workspaces):
            return look.text(
                "Workspaces are still being measured, and count as other files until then.", look.CAUTION
            )
        return look.text(part.meaning, look.MUTED)

    def _savings(self, width: int) -> Content:
        if not (stats := self.ui.view.stats):
            return Content("")
        amount = (
            look.signed_size(stats.saved_bytes),
            f"bold {look.BAD if stats.saved_bytes < 0 else look.GOOD}",
        )
        parts = [look.line("Downloads avoided: ", amount, (" (an estimate)", look.MUTED))]
        if (rate := stats.total.hit_rate) is not None:
            parts.append(
                look.line(
                    f"{min(rate, 0.99) if rate < 1 else rate:.0%}",
                    (" of requests from the cache", look.MUTED),
                )
            )
            parts.append(look.line(f"{stats.total.hits:,}", (" hits", look.MUTED)))
        return look.as_many_as_fit(parts, width)

    def _draw_days(self, series: str, width: int, height: int) -> Sequence[Content]:
        pick, show, style = _SERIES[series]
        days, now = self.ui.view.stats.days if self.ui.view.stats else {}, self.ui.clock()
        dates = (format_time(now - ago * DAY)[:10] for ago in reversed(range(max(min(width // 2, 30), 2))))
        values = [pick(days.get(date, Counts())) for date in dates]
        chart = daily_columns(values, show, style, width, height)
        if max(values) <= 0 and min(values) < 0 and len(chart) > len(_NOT_PAID_BACK) + 3:
            chart[2 : 2 + len(_NOT_PAID_BACK)] = (look.text(words, look.MUTED) for words in _NOT_PAID_BACK)
        return chart

    def on_table_moved(self) -> None:
        self.query_one("#meaning").refresh()

    async def on_table_opened(self) -> None:
        await self.action_open()

    async def action_open(self) -> None:
        if self._saved.has_focus and (saved := self._saved.current):
            self.ui.open_repository(saved.label)
        elif self._ages.has_focus and (age := self._ages.current):
            low, high, _ = _AGES[age.label]
            terms = [f"accessed>={low}d"] * bool(low) + [f"accessed<{high}d"] * bool(high)
            await self.ui.list_repositories(" ".join(terms))
        elif self.table.has_focus and (part := self.table.current):
            await self._open_part(part.name)

    async def _open_part(self, name: str) -> None:
        if name in ("Mirrors", "Snapshots"):
            await self.ui.list_repositories("kind:mirror" if name == "Mirrors" else "kind:snapshot")
        elif name == "Other files":
            self.ui.tell("These are not refcache's. `ncdu -x` or `du -x` on this disk shows what they are.")
        else:
            await self.ui.action_section("workspaces" if name == "Workspaces" else "prune")

    def action_panel(self, step: int) -> None:
        self._panel = (self._panel + step) % len(_PANELS)
        self._show_panels()
        self.table.focus()

    def choose_panel(self, index: int) -> None:
        self.action_panel(index - self._panel)
