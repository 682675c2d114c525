"""Charts as lines of text."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from textual.content import Content

from refcache_tui import look


def daily_columns(
    values: Sequence[int], show: Callable[[int], str], style: str, width: int, height: int
) -> list[Content]:
    """A column for each day, today last, between a line of figures and an axis. A loss shows as a minus."""
    step = max(width // len(values), 1)
    values = values[-max(width // step, 1) :]
    peak, rows = max(values), max(height - 2, 1)
    eighths = [max(round(value / peak * rows * 8), 1) if value > 0 else 0 for value in values]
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
    if min(values) < 0:
        below = {
            start
            for index, value in enumerate(values)
            if value < 0
            for start in range(index * step, index * step + thickness)
        }
        body[-1] = look.line(
            *(("-", look.BAD) if x in below else (mark, style) for x, mark in enumerate(body[-1].plain))
        )
    span = len(values) * step - (step > 1)
    figures = look.line((show(values[-1]), "bold"), (" today", look.MUTED))
    if figures.cell_length + len(highest := f"peak {show(peak)}") < span:
        figures += look.text(highest.rjust(span - figures.cell_length), look.MUTED)
    start = f"{len(values) - 1} days ago"
    return [figures, *body, look.text(start + "today".rjust(max(span - len(start), 6)), look.MUTED)]
