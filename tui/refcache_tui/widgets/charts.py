"""Charts as lines of text."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from textual.content import Content

from refcache.formatting import format_size
from refcache_tui import look


def size_bars(rows: Sequence[tuple[Content, int, str]], label_width: int, width: int) -> list[Content]:
    """A labelled bar for each (label, bytes, style)."""
    largest = max((size for _, size, _ in rows), default=0) or 1
    return [
        look.line(
            look.fit(label, label_width),
            (f" {format_size(size):>8} ", "" if size else look.MUTED),
            look.bar(size / largest, max(width - label_width - 10, 0), style),
        )
        for label, size, style in rows
    ]


def daily_columns(
    values: Sequence[int], show: Callable[[int], str], style: str, width: int, height: int
) -> list[Content]:
    """A column for each day, today last, between a line of figures and an axis."""
    step = max(width // len(values), 1)
    values = values[-max(width // step, 1) :]
    peak, rows = max(values), max(height - 2, 1)
    eighths = [max(round(value / peak * rows * 8), 1) if value else 0 for value in values]
    thickness = max(step - 1, 1)
    body = [
        look.text(
            "".join(
                (" ▁▂▃▄▅▆▇█"[min(max(level - row * 8, 0), 8)] * thickness).ljust(step) for level in eighths
            ),
            style,
        )
        for row in reversed(range(rows))
    ]
    span = len(values) * step - (step > 1)
    figures = look.line((show(values[-1]), "bold"), (" today", look.MUTED))
    if figures.cell_length + len(highest := f"peak {show(peak)}") < span:
        figures += look.text(highest.rjust(span - figures.cell_length), look.MUTED)
    start = f"{len(values) - 1} days ago"
    return [figures, *body, look.text(start + "today".rjust(max(span - len(start), 6)), look.MUTED)]
