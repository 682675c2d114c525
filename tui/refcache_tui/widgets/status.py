"""The two lines at the top of every screen."""

from __future__ import annotations

from textual.content import Content

from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.feed import View


def title_line(host: str, path: str, badge: str, width: int) -> Content:
    title = look.text("refcache", look.KEY)
    if badge:
        title = look.line(title, " ", (f" {badge} ", "bold $background on $warning"))
    room = width - title.cell_length - 3
    if room - len(host) - 2 >= min(len(path), 24):
        return look.line(title, f"  {host}  ", (look.tail(path, room - len(host) - 2), look.MUTED))
    return look.line(title, "  ", (look.tail(path, room), look.MUTED)) if room > 6 else title


def summary_line(view: View, width: int) -> Content:
    """As many of the figures as fit, most urgent first."""
    stats = view.stats
    if stats is None:
        return look.text("Reading the cache…" if view.loading else "", look.MUTED)
    cache = look.line(("Cache ", look.MUTED), (format_size(stats.size_bytes), "bold"))
    if stats.max_size is not None:
        used = stats.size_bytes / max(stats.max_size, 1)
        meter = look.gauge([(used, look.fullness(used))], 8 if width < 100 else 20)
        cache = look.line(cache, (f" of {format_size(stats.max_size)} ", look.MUTED), meter)
    disk_used = 1 - stats.free_bytes / max(stats.disk_bytes, 1)
    parts = [
        look.line(
            ("Disk ", look.MUTED),
            (format_size(stats.free_bytes), look.fullness(disk_used)),
            (" free", look.MUTED),
        ),
        look.text("still reading…", look.CAUTION)
        if view.loading
        else look.line(format_size(view.removable_bytes), (" removable", look.MUTED)),
        look.text(count(stats.repositories, "repository", "repositories"), look.MUTED),
    ]
    if stats.total.hit_rate is not None:
        parts.append(look.line(f"{stats.total.hit_rate:.0%}", (" hits", look.MUTED)))
    for part in parts:
        if cache.cell_length + part.cell_length + 3 <= width:
            cache = look.line(cache, "   ", part)
    return cache
