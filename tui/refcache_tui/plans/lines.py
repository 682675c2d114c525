"""A plan as lines, whichever host it is for, and the words that describe them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from textual.content import Content

from refcache import Borrowed, Item, Plan, Rule
from refcache.formatting import count, format_age, format_exact_size, format_size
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
    cost: str = ""  # the cost of losing it, if that differs from its kind's usual cost
    affects: tuple[Path, ...] = ()  # workspaces that stay, and use it
    heading: Content | None = None  # For a host's heading row. It is drawn instead of the other fields.


def lines_of(plan: Plan) -> list[Line]:
    """A plan's lines: first the items to remove, then those that stay, each group largest first."""
    lines = [_line(item, goes=True) for item in plan.removed]
    lines += [_line(item, goes=False) for item in plan.spared]
    return sorted(lines, key=lambda line: (not line.goes, -line.size_bytes, line.key))


def _line(item: Item, *, goes: bool) -> Line:
    return Line(
        key=item.name,
        kind=item.subject.kind,
        name=item.subject.name,
        goes=goes,
        # A whole item has the size that its row on the Disk screen has.
        size_bytes=item.subject.own_bytes if item.size_bytes == item.subject.size_bytes else item.size_bytes,
        freed_bytes=item.freed_bytes,
        last_accessed=item.subject.last_accessed,
        why=item.text,
        cost=item.subject.cost,
        affects=item.workspaces if goes else (),
    )


_MOST_LISTED = 5
_MOST_EXPLAINED = 4  # Costs are explained for at most this many kinds. More would not fit a small window.
_MEANINGS = {
    Borrowed.KEEP: ("leave it", look.GOOD),
    Borrowed.DETACH: ("the workspace gets its own copy", look.CAUTION),
    Borrowed.FORCE: ("its next checkout repairs it", look.BAD),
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
    freed = sum(line.freed_bytes for line in lines if line.goes)
    if not any(line.goes for line in lines):
        return look.text("Nothing to remove", "bold")
    return look.text(f"Frees {format_size(freed)}", f"bold {look.GOOD}")


def before_and_after(now: Filling, after: Filling, width: int) -> list[Content]:
    rows = []
    for label, filling in (("now", now), ("after", after)):
        free = f"{look.round_size(filling.free_bytes)} free"
        if filling.free_bytes and not now.free_bytes:
            # Root may have used the blocks that are reserved for it, and those are refilled first.
            free = f"≤{free}"
        figures = look.line(look.fit(look.how_full(filling.fullness), 5, right=True), free.rjust(14))
        rows.append(look.line((f"{label:6}", look.MUTED), disk_bar(filling, max(width - 25, 0)), figures))
    return rows


def describe_plan(lines: Sequence[Line], borrowed: Borrowed, *, by_name: bool = False) -> list[Content]:
    """The text of the confirmation dialog: what the plan removes, and what that costs."""
    going = [line for line in lines if line.goes]
    freed = (format_size(sum(line.freed_bytes for line in going)), f"bold {look.GOOD}")
    rows = [
        look.line(f"Removes {count(len(going), 'item')} and frees ", freed, ".")
        if going
        else look.text("Nothing can be removed as things stand.", f"bold {look.CAUTION}")
    ]
    if by_name:
        rows += _section("Will be removed", [_item_line(line) for line in going])
        costs = dict.fromkeys(line.cost or kind_look(line.kind).cost for line in going)
        rows += _section("What it costs", [look.text(f"  {cost}", look.CAUTION) for cost in costs])
    else:
        rows += [Content(""), *_kind_lines(going)]
    effect = (
        "Workspaces that are detached"
        if borrowed is Borrowed.DETACH
        else "Workspaces in which git fails until their next checkout"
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
    by_kind: dict[str, list[Line]] = {}
    for line in going:
        by_kind.setdefault(line.kind, []).append(line)
    freed = {name: sum(line.freed_bytes for line in lines) for name, lines in by_kind.items()}
    rows = []
    for name in sorted(by_kind, key=lambda name: -freed[name]):
        kind, lines = kind_look(name), by_kind[name]
        size = f"  {format_size(freed[name]):>8}  "
        rows.append(look.line(size, (f"{kind.plural:21}", colour(kind.group)), count(len(lines), "item")))
        if len(by_kind) <= _MOST_EXPLAINED:
            costs = {line.cost or kind.cost for line in lines}
            cost = look.text(costs.pop() if len(costs) == 1 else kind.cost, look.MUTED)
            rows += [part.pad_left(12) for part in look.wrapped(cost, 57)]
    return rows


def _item_line(line: Line) -> Content:
    size = f"  {format_size(line.size_bytes):>8}  "
    row = look.line(size, look.fit(kind_title(line.kind), 11), look.item_name(line.name, 44))
    if line.goes and line.size_bytes - line.freed_bytes > max(line.size_bytes // 100, 100_000):
        shared = f"It frees {format_size(line.freed_bytes)}: the rest is shared with items that stay."
        return look.lines([row, look.text(f"{'':12}{shared}", look.MUTED)])
    return row


def _section(title: str, rows: Sequence[Content]) -> list[Content]:
    return [Content(""), look.text(title, "bold"), *look.at_most(rows, _MOST_LISTED + 1)] if rows else []


def goals_in_words(rule: Rule, keep: str = "keep") -> list[str]:
    goals = []
    if rule.free_up is not None:
        goals.append(f"free {format_exact_size(rule.free_up)}")
    if rule.older_than is not None:
        goals.append(f"remove what is unused for {format_age(rule.older_than)}")
    if rule.max_size is not None:
        goals.append(f"{keep} the git cache under {format_exact_size(rule.max_size)}")
    if rule.min_free is not None:
        goals.append(f"{keep} {rule.min_free} of {rule.disk or 'each disk'} free")
    return goals
