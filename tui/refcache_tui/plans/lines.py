"""A plan as the screen knows it, whichever host it is for."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from textual.content import Content

from refcache import Item, Plan


class Line(NamedTuple):
    key: str
    kind: str = ""
    name: str = ""
    goes: bool = False
    size_bytes: int = 0
    freed_bytes: int = 0
    last_accessed: float = 0
    why: str = ""
    cost: str = ""  # where its kind's sentence doesn't fit
    affects: tuple[Path, ...] = ()  # workspaces that stay, and use it
    unticked: bool = False
    heading: Content | None = None  # in place of all the rest, for a host


def lines_of(plan: Plan, unticked: Collection[str] = ()) -> list[Line]:
    """What goes, the largest first, and then what is kept."""
    lines = [
        *(_line(item, goes=True) for item in plan.removed),
        *(_line(item, goes=False)._replace(unticked=item.name in unticked) for item in plan.spared),
    ]
    # An unticked row stays among those that go, so that it doesn't move from under the cursor.
    return sorted(lines, key=lambda line: (not (line.goes or line.unticked), -line.size_bytes, line.key))


def _line(item: Item, *, goes: bool) -> Line:
    subject, sizes = item.subject, (item.size_bytes, item.freed_bytes)
    return Line(
        *(
            item.name,
            subject.kind,
            subject.name,
            goes,
            *sizes,
            subject.last_accessed,
            item.text,
            subject.cost,
        ),
        affects=item.workspaces if goes else (),
    )
