"""A disk as one bar, group by group. Disk, Prune and Hosts all draw this one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from textual.content import Content

from refcache_tui import look
from refcache_tui.widgets.kinds import OTHER, groups, kind_look, swatch


class Filling(NamedTuple):
    used_bytes: int
    free_bytes: int
    by_kind: Mapping[str, int]

    @property
    def fullness(self) -> float:
        return self.used_bytes / (self.used_bytes + self.free_bytes or 1)

    def by_group(self) -> dict[str, int]:
        sizes: Counter[str] = Counter()
        for kind, size in self.by_kind.items():
            sizes[kind_look(kind).group] += size
        sizes[OTHER] += max(self.used_bytes - sizes.total(), 0)
        return {group: sizes[group] for group in groups() if sizes[group] > 0}

    def without(self, freed: Mapping[str, int]) -> Filling:
        total = min(sum(freed.values()), self.used_bytes)
        gone: Counter[str] = Counter()
        for kind, size in freed.items():
            gone[kind_look(kind).inside or kind] += size
        return Filling(self.used_bytes - total, self.free_bytes + total, Counter(self.by_kind) - gone)


def added_up(fillings: Iterable[Filling]) -> Filling:
    used, free, by_kind = 0, 0, Counter[str]()
    for filling in fillings:
        used, free = used + filling.used_bytes, free + filling.free_bytes
        by_kind.update(filling.by_kind)
    return Filling(used, free, by_kind)


def disk_bar(filling: Filling, width: int, solid: str = "▇") -> Content:
    sizes = filling.by_group()
    # Docker's sizes are estimates, so the groups may add up to more than is used.
    cells_a_byte = filling.fullness * width / (sum(sizes.values()) or 1)
    parts, drawn, total = [], 0, 0
    for group, size in sizes.items():
        total += size
        parts.append(swatch(group, round(total * cells_a_byte) - drawn, solid))
        drawn = round(total * cells_a_byte)
    free = (solid * (width - drawn), look.TRACK) if look.has_colour() else "·" * (width - drawn)
    return look.line(*parts, free)


def legend(filling: Filling, width: int, *more: Content) -> list[Content]:
    """The bar's legend. A size's unit is left out if it is the same as the previous one."""
    parts, last_unit = [], ""
    for group, size in filling.by_group().items():
        number, unit = look.round_size(size).split()
        amount, last_unit = number if unit == last_unit else f"{number} {unit}", unit
        parts.append(look.line(swatch(group), (f" {group.capitalize()} ", look.MUTED), amount))
    rows: list[Content] = []
    for part in (*parts, *more):
        if rows and rows[-1].cell_length + 2 + part.cell_length <= width:
            rows[-1] = look.line(rows[-1], "  ", part)
        else:
            rows.append(part)
    return rows
