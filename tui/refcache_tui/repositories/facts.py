"""The facts at the top of one repository's screen."""

from __future__ import annotations

from collections.abc import Callable
from itertools import cycle

from textual.content import Content

from refcache import Detail, Repository
from refcache.formatting import count, format_ago, format_size
from refcache_tui import look

_PART_STYLES = (look.ACCENT, look.MUTED, look.GOOD, look.SPECIAL, look.BAD, look.MUTED)


def fact_lines(
    repository: Repository, detail: Detail | None, now: float, width: int, hints: Callable[..., Content]
) -> list[Content]:
    room = width - 8

    def fact(label: str, *parts: str | tuple[str, str] | Content) -> Content:
        return look.line((f"{label:8}", look.MUTED), *parts)

    used = f"{format_ago(repository.last_accessed, now)}, {count(repository.hits, 'hit')}"
    size_bar, legend = _size(detail, room - 27)
    return [
        look.line(
            look.repository_name(repository.repository, width - 24).stylize("bold"),
            "  ",
            look.state(repository),
        ),
        fact("URL", look.tail(repository.url, room - 8), look.keys(("c", "Copy"))),
        fact("Path", look.tail(path_of(repository), room - 8), look.keys(("C", "Copy"))),
        fact("Used", used, ("   Fetched ", look.MUTED), format_ago(repository.last_fetched, now)),
        fact("Health", _health(repository, detail, hints)),
        fact(
            "Size",
            look.fit(look.size(repository.size_bytes, repository.measured).stylize("bold"), 10),
            size_bar,
            hints("largest"),
        ),
        fact("", legend),
    ]


def _size(detail: Detail | None, width: int) -> tuple[Content, Content]:
    if not detail:
        return Content(""), look.text("measuring…", look.MUTED)
    total = sum(detail.sizes.values()) or 1
    parts = [
        (name, size, style) for (name, size), style in zip(detail.sizes.items(), cycle(_PART_STYLES)) if size
    ]
    keys = (
        look.line((look.gauge_mark(index) * 2, style), (f" {name} ", look.MUTED), f"{format_size(size)}  ")
        for index, (name, size, style) in enumerate(parts)
    )
    return look.gauge([(size / total, style) for _, size, style in parts], max(width, 0)), look.line(*keys)


def _health(repository: Repository, detail: Detail | None, hints: Callable[..., Content]) -> Content:
    if not detail:
        return look.text("checking…", look.MUTED)
    if detail.damage:
        return look.line(("Damaged:", f"bold {look.BAD}"), hints("repair"), (f"  {detail.damage}", look.BAD))
    packs = f", {count(detail.packs, 'pack')}" if repository.mirror else ""
    return look.line(("no sign of damage", look.GOOD), packs, hints("doctor", "maintain"))


def path_of(repository: Repository) -> str:
    whole = repository.mirror or repository.shallow
    return str(whole.path if whole else repository.entries[0].path.parent)
