"""The two lines at the top of every screen."""

from __future__ import annotations

from collections.abc import Sequence

from textual.content import Content

from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.work.feed import View


def title_line(host: str, path: str, badge: str, width: int) -> Content:
    title = look.text("refcache", look.KEY)
    if badge:
        title = look.line(title, " ", (f" {badge} ", "bold $background on $warning"))
    path = look.from_home(path)
    room = width - title.cell_length - 3
    if room - len(host) - 2 >= min(len(path), 24):
        return look.line(title, f"  {host}  ", (look.tail(path, room - len(host) - 2), look.MUTED))
    return look.line(title, "  ", (look.tail(path, room), look.MUTED)) if room > 12 else title


def summary_line(view: View, width: int) -> Content:
    """As many of the figures as fit, most urgent first."""
    stats = view.stats
    if stats is None:
        return look.text("Reading the cache…" if view.loading else "", look.MUTED)
    full = 1 - stats.free_bytes / max(stats.disk_bytes, 1)
    parts = [look.line(("Disk ", look.MUTED), (f"{full:.0%} full", f"bold {look.fullness(full)}"))]
    if view.loading:
        parts.append(look.text("still reading…", look.CAUTION))
    if view.workspaces:
        idle = sum(workspace.size_bytes for workspace in view.workspaces if workspace.removable)
        known = all(workspace.measured for workspace in view.workspaces)
        note = f" ({format_size(idle)} idle)" if known else " (measuring…)"
        parts.append(_figure("Workspaces", stats.workspace_bytes) + look.text(note, look.MUTED))
    parts.append(_figure("Mirrors", stats.mirror_bytes))
    if stats.snapshots:
        parts.append(_figure("Snapshots", stats.snapshot_bytes))
    if stats.max_size is not None:
        used = stats.size_bytes / max(stats.max_size, 1)
        share = (f"{used:.0%}", look.fullness(used))
        parts.append(
            look.line(("Cache ", look.MUTED), share, (f" of {format_size(stats.max_size)}", look.MUTED))
        )
    parts.append(_figure("Free", stats.free_bytes))
    if not view.loading:
        parts.append(look.text(count(stats.repositories, "repository", "repositories"), look.MUTED))
    return look.as_many_as_fit(parts, width)


def _figure(name: str, size: int) -> Content:
    return look.line((f"{name} ", look.MUTED), format_size(size))


def section_labels(sections: Sequence[str], chosen: int, tasks: int, room: int) -> list[Content]:
    """In a narrow window long names are cut, and then only the other sections' keys are left."""
    whole = [name.title() for name in sections]
    for names in (whole, [name.replace("Repositories", "Repos") for name in whole], [""] * len(whole)):
        labels = [
            look.line(
                (str(index + 1), look.KEY),
                f" {name or whole[index] * (index == chosen)}".rstrip(),
                (f" ({tasks})" if tasks and sections[index] == "activity" else "", look.CAUTION),
            )
            for index, name in enumerate(names)
        ]
        if sum(label.cell_length + 2 for label in labels) <= room:
            break
    return labels
