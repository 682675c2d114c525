"""The two lines at the top of every screen."""

from __future__ import annotations

from collections.abc import Sequence

from textual.content import Content

from refcache import Disk
from refcache.formatting import DAY, count, format_size, format_span, percent_full
from refcache_tui import look
from refcache_tui.widgets.disk_bar import Filling
from refcache_tui.work.view import View


def title_line(host: str, path: str, badge: str, width: int) -> Content:
    title = look.text("refcache", look.KEY)
    if badge:
        title = look.line(title, " ", (f" {badge} ", "bold $background on $warning"))
    room = width - title.cell_length - 3
    title = look.line(title, f"  {look.shorten(host, room)}" if host and room >= 6 else "")
    room, path = width - title.cell_length - 3, look.from_home(path)
    return (
        look.line(title, "  ", (look.tail(path, room), look.MUTED)) if room >= min(len(path), 24) else title
    )


def filling_of(view: View, disk: Disk) -> Filling:
    return Filling(disk.used_bytes, disk.free_bytes, view.taken.get(disk.path, {}))


def shown_figures(view: View) -> list[tuple[str, int, str]]:
    """The disks' figures as they are displayed. These change far less often than the exact bytes."""
    return [(disk.path, percent_full(disk.fullness), format_size(disk.free_bytes)) for disk in view.disks]


def summary_line(view: View, width: int) -> Content:
    """As many of the figures as fit. The fullest disk and what it has free always do."""
    if not view.disks:
        return Content("")
    fullest, *others = (
        look.line(
            (look.tail(disk.path, 16), "bold"),
            "  ",
            look.how_full(disk.fullness),
            f" full, {format_size(disk.free_bytes)} free",
        )
        for disk in view.disks
    )
    parts = [fullest]
    if stats := view.stats:
        limit = "" if stats.max_size is None else f" of {format_size(stats.max_size)}"
        parts.append(
            look.line(("Git cache ", look.MUTED), format_size(stats.size_bytes), (limit, look.MUTED))
        )
        parts.append(look.text(count(stats.repositories, "repository", "repositories"), look.MUTED))
    return look.as_many_as_fit([*parts, *others], width)


def section_labels(sections: Sequence[str], chosen: int, tasks: int, room: int) -> list[Content]:
    """The sections' tabs. A narrow window gets shorter names, and then only numbers for other sections."""
    whole = [name.title() for name in sections]
    for names in (whole, [name.replace("Repositories", "Repos") for name in whole], [""] * len(whole)):
        labels = [
            look.line(
                (str(index + 1), look.KEY),
                f" {whole[index] if index == chosen and not name else name}".rstrip(),
                (f" ({tasks})" if tasks and sections[index] == "activity" else "", look.CAUTION),
            )
            for index, name in enumerate(names)
        ]
        if sum(label.cell_length + 2 for label in labels) <= room:
            break
    return labels


def time_left(seconds: float, words: str) -> Content:
    """The time until a disk is full, coloured by urgency. It replaces the `{}` in `words`."""
    style = look.BAD if seconds < 2 * DAY else look.CAUTION if seconds < 14 * DAY else ""
    return look.text(words.format(format_span(seconds)), style)
