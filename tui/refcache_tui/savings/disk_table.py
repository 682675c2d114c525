"""The whole disk, part by part, with what a prune could give back."""

from __future__ import annotations

from typing import NamedTuple

from textual.content import Content

from refcache import DiskUsage
from refcache.formatting import format_size
from refcache_tui import look
from refcache_tui.widgets.table import Column, Table


class Part(NamedTuple):
    name: str
    meaning: str
    style: str
    size_bytes: int
    number: int | None = None
    reclaimable_bytes: int | None = None


def parts_of(usage: DiskUsage) -> list[Part]:
    ours = (
        ("Workspaces", "Checkouts and build output. Idle ones are reclaimable.", usage.workspaces),
        ("Mirrors", "Reclaimable with the idle workspaces that borrow them.", usage.mirrors),
        ("Snapshots", "Reclaimable unless pinned or borrowed.", usage.snapshots),
        ("Leftovers", "What killed processes left, and spare packs. These go first.", usage.leftovers),
    )
    return [
        *(
            Part(name, meaning, look.ACCENT, share.size_bytes, share.count, share.reclaimable_bytes)
            for name, meaning, share in ours
        ),
        Part(
            "Other files",
            "The rest of the disk, which refcache never deletes.",
            look.MUTED,
            usage.other_bytes,
        ),
        Part(
            "Free",
            f"Of {format_size(usage.disk_bytes)}. A prune can add {format_size(usage.reclaimable_bytes)}.",
            look.TRACK,
            usage.free_bytes,
        ),
    ]


class DiskTable(Table[Part]):
    def __init__(self) -> None:
        columns: list[Column[Part]] = [
            Column("The disk", 11, lambda row, _: look.text(row.name)),
            Column(
                "Count",
                6,
                lambda row, _: look.text("" if row.number is None else f"{row.number:,}"),
                right=True,
                needs=60,
            ),
            Column("Size", 8, lambda row, _: look.text(format_size(row.size_bytes)), right=True),
            Column("Reclaimable", 13, _draw_reclaimable, right=True),
            Column("", 6, self._draw_bar, 1),
        ]
        super().__init__(columns, lambda row: row.name, id="disk")

    def _draw_bar(self, row: Part, room: int) -> Content:
        largest = max(part.size_bytes for part in self.rows) or 1
        bar = look.bar(row.size_bytes / largest, room, row.style)
        return bar.stylize(look.GOOD, 0, round((row.reclaimable_bytes or 0) / largest * room))


def _draw_reclaimable(row: Part, room: int) -> Content:
    if row.reclaimable_bytes is None:
        return Content("")
    share = row.reclaimable_bytes / max(row.size_bytes, 1)
    style = f"bold {look.GOOD}" if row.reclaimable_bytes else look.MUTED
    return look.line((format_size(row.reclaimable_bytes), style), (f" {min(share, 1):4.0%}", look.MUTED))
