"""A plan as lines, whichever host it is for, and the words that describe them."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from textual.content import Content

from refcache import Borrowed, Item, Plan
from refcache.formatting import count, format_size
from refcache_tui import look
from refcache_tui.widgets.disk_bar import Filling, disk_bar
from refcache_tui.widgets.kinds import colour, kind_look, kind_title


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


_MOST_LISTED = 5
_MOST_EXPLAINED = 4  # kinds; more would not fit a small window
_MEANINGS = {
    Borrowed.KEEP: ("leave it", look.GOOD),
    Borrowed.DETACH: ("the workspace gets its own copy", look.CAUTION),
    Borrowed.FORCE: ("its next checkout heals it", look.BAD),
}


def next_borrowed(borrowed: Borrowed) -> Borrowed:
    choices = list(Borrowed)
    return choices[(choices.index(borrowed) + 1) % len(choices)]


def switch(key: str, on: bool, label: str) -> Content:
    return look.line((key, look.KEY), " ", look.tick(on), f" {label}")


def borrowed_choice(borrowed: Borrowed, *, explained: bool = True) -> Content:
    meaning, style = _MEANINGS[borrowed]
    return look.line(
        "If a workspace uses a mirror: ",
        (borrowed, f"bold {style}"),
        (f" ({meaning})" if explained else "", look.MUTED),
    )


def plan_total(lines: Sequence[Line]) -> Content:
    going = [line.freed_bytes for line in lines if line.goes]
    if not going:
        return look.text("Nothing goes", "bold")
    return look.line(
        (f"Frees {format_size(sum(going))}", f"bold {look.GOOD}"), f": {count(len(going), 'item')} can go"
    )


def before_and_after(now: Filling, after: Filling, width: int, thickness: int = 1) -> list[Content]:
    rows = []
    for label, filling in (("now", now), ("after", after)):
        # With nothing free, root may have eaten into the file system's reserve, which then refills first.
        at_most = "≤" * (not now.free_bytes and bool(filling.free_bytes))
        free = f"{at_most}{look.round_size(filling.free_bytes)} free".rjust(14)
        bar = disk_bar(filling, max(width - 25, 0))
        figures = look.line(look.fit(look.how_full(filling.fullness), 5, right=True), free)
        rows += [look.line((f"{label:6}", look.MUTED), bar, figures), *[bar.pad_left(6)] * (thickness - 1)]
    return rows


def describe_plan(lines: Sequence[Line], borrowed: Borrowed, *, by_name: bool = False) -> list[Content]:
    """For the question before it is applied: what goes, and what that costs."""
    going = [line for line in lines if line.goes]
    freed = (format_size(sum(line.freed_bytes for line in going)), f"bold {look.GOOD}")
    rows = [
        look.line(f"Removes {count(len(going), 'item')} and frees ", freed, ".")
        if going
        else look.text("Nothing can be removed as things stand.", f"bold {look.CAUTION}")
    ]
    if by_name:
        rows += _section("Goes", [_item_line(line) for line in going])
        costs = dict.fromkeys(line.cost or kind_look(line.kind).cost for line in going)
        rows += _section("What it costs", [look.text(f"  {cost}", look.CAUTION) for cost in costs])
    else:
        rows += [Content(""), *_kind_lines(going)]
    effect = (
        "Workspaces that are detached"
        if borrowed is Borrowed.DETACH
        else "Workspaces that lack their objects until their next checkout heals them"
    )
    affected = dict.fromkeys(path for line in going for path in line.affects)
    rows += _section(effect, [look.text(f"  {look.tail(path, 64)}", look.CAUTION) for path in affected])
    stays = [
        look.lines([_item_line(line), look.text(f"  {look.from_home(line.why)}", look.CAUTION)])
        for line in lines
        if by_name and not line.goes
    ]
    return rows + _section("Stays", stays)


def _kind_lines(going: Sequence[Line]) -> list[Content]:
    by_kind: dict[str, list[int]] = {}
    for line in going:
        by_kind.setdefault(line.kind, []).append(line.freed_bytes)
    rows = []
    for name, sizes in sorted(by_kind.items(), key=lambda pair: -sum(pair[1])):
        kind = kind_look(name)
        size = f"  {format_size(sum(sizes)):>8}  "
        rows.append(look.line(size, (f"{kind.plural:21}", colour(kind.group)), count(len(sizes), "item")))
        if len(by_kind) <= _MOST_EXPLAINED:
            rows.append(look.text(f"{'':12}{kind.cost}", look.MUTED))
    return rows


def _item_line(line: Line) -> Content:
    size = f"  {format_size(line.size_bytes):>8}  "
    return look.line(size, look.fit(kind_title(line.kind), 11), look.item_name(line.name, 44))


def _section(title: str, rows: Sequence[Content]) -> list[Content]:
    more = [look.text(f"  and {len(rows) - _MOST_LISTED:,} more", look.MUTED)] * (len(rows) > _MOST_LISTED)
    return [Content(""), look.text(title, "bold"), *rows[:_MOST_LISTED], *more] if rows else []
