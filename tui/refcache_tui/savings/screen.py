"""Savings: the downloads that the cache avoided, and the requests behind that."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical
from textual.content import Content

from refcache import Counts
from refcache.formatting import DAY, format_size, format_time
from refcache_tui import look
from refcache_tui.frame.screen import CacheScreen
from refcache_tui.savings.charts import Amount, Amounts, daily_columns
from refcache_tui.widgets.drawing import Drawing, Paragraph

# Each range of ages: its start and end in days ago, and its colour.
_AGES = {
    "today": (0, 1, look.GOOD),
    "this week": (1, 7, look.GOOD),
    "this month": (7, 30, look.ACCENT),
    "1-3 months": (30, 90, look.CAUTION),
    "longer ago": (90, None, look.BAD),
}
_SERIES: dict[str, tuple[Callable[[Counts], int], Callable[[int], str], str]] = {
    "Saved by day": (lambda day: day.saved_bytes, format_size, look.GOOD),
    "Hits": (lambda day: day.hits, "{:,}".format, look.GOOD),
    "Updates": (lambda day: day.updates, "{:,}".format, look.ACCENT),
    "Misses": (lambda day: day.misses, "{:,}".format, look.CAUTION),
    "Bypassed": (lambda day: day.bypasses, "{:,}".format, look.CAUTION),
}


class SavingsScreen(CacheScreen):
    SECTION = "savings"
    AUTO_FOCUS = "#saved"
    HELP = (
        "Saved is an estimate on the low side: what the same requests would have downloaded at depth 1, "
        "less what the cache did download. A hit downloads nothing, and an update only what is new. "
        "A miss fills the cache. Bypassed means that git went without the cache; Activity says why."
    )
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "open", "Open", key_display="enter", tooltip="Open this row"),
        Binding("tab", "app.focus_next", "Other list", tooltip="Move to the other list"),
        Binding("escape", "app.home", "Back", show=False),
    ]

    def __init__(self) -> None:
        super().__init__()
        self._saved = Amounts("Repository", "Saved", look.repository_name, "saved")
        self._ages = Amounts("Last used", "Size", lambda label, _: look.text(label), "ages")

    def compose_body(self) -> ComposeResult:
        saved, *requests = (Drawing(partial(self._draw_days, name), name, classes="card") for name in _SERIES)
        yield Paragraph(self._draw_total, id="savings")
        yield Horizontal(saved, Vertical(self._saved, self._ages), id="saved-row")
        yield Horizontal(*requests, id="requests")

    def show_body(self) -> None:
        view, now = self.ui.view, self.ui.clock()
        self.query_one(Paragraph).redraw()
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

    def _draw_total(self, width: int, height: int) -> Sequence[Content]:
        if not (stats := self.ui.view.stats):
            return []
        total, avoided = stats.total, format_size(stats.avoided_bytes)
        parts = [
            look.line("Downloads avoided: ", (avoided, f"bold {look.GOOD}"), (" (an estimate)", look.MUTED))
        ]
        if (rate := total.hit_rate) is not None:
            # Only a perfect record may be rounded to 100%.
            percent = f"{min(rate, 0.99) if rate < 1 else rate:.0%}"
            parts.append(look.line(percent, (" of requests from the cache", look.MUTED)))
            parts.append(look.line(f"{total.hits:,}", (" hit" if total.hits == 1 else " hits", look.MUTED)))
        balance = look.wrapped(look.text(stats.describe_balance(), look.MUTED), width, 3)
        return [look.as_many_as_fit(parts, width), *balance]

    def _draw_days(self, series: str, width: int, height: int) -> Sequence[Content]:
        pick, show, style = _SERIES[series]
        days, now = self.ui.view.stats.days if self.ui.view.stats else {}, self.ui.clock()
        dates = (format_time(now - ago * DAY)[:10] for ago in reversed(range(max(min(width // 2, 30), 2))))
        values = [pick(days.get(date, Counts())) for date in dates]
        return daily_columns(values, show, style, width, height)

    async def on_table_opened(self) -> None:
        await self.action_open()

    async def action_open(self) -> None:
        if self._saved.has_focus and (saved := self._saved.current):
            self.ui.open_repository(saved.label)
        elif self._ages.has_focus and (age := self._ages.current):
            low, high, _ = _AGES[age.label]
            terms = (f"accessed>={low}d" if low else "", f"accessed<{high}d" if high else "")
            await self.ui.list_repositories(" ".join(terms).strip())
