"""A plan in words."""

from __future__ import annotations

from collections.abc import Sequence

from textual.content import Content

from refcache import Borrowed, Item, Kind, Plan, Rule
from refcache.formatting import count, format_age, format_exact_size, format_size
from refcache_tui import look

_MOST_LISTED = 5
_MEANINGS = {
    Borrowed.KEEP: ("leave them", look.GOOD),
    Borrowed.DETACH: ("workspaces get their own copy", look.CAUTION),
    Borrowed.FORCE: ("break idle workspaces", look.BAD),
}


def next_borrowed(borrowed: Borrowed) -> Borrowed:
    choices = list(Borrowed)
    return choices[(choices.index(borrowed) + 1) % len(choices)]


def borrowed_choice(borrowed: Borrowed) -> Content:
    meaning, style = _MEANINGS[borrowed]
    return look.line("If borrowed: ", (borrowed, f"bold {style}"), (f" ({meaning})", look.MUTED))


def item_name(item: Item, width: int) -> Content:
    if item.entry is None:
        return look.text(look.tail(item.name, width))
    suffix = f" @{item.entry.commit[:7]}" if item.entry.commit else " LFS" if item.kind is Kind.LFS else ""
    return look.line(
        look.repository_name(item.entry.repository, width - len(suffix), 44 - len(suffix)),
        (suffix, look.ACCENT),
    )


def describe_plan(plan: Plan) -> list[Content]:
    if plan.removed:
        shrinks = sum(item.size_bytes for item in plan.removed)
        linked = (
            f" Workspaces keep {format_size(shrinks - plan.freed_bytes)}."
            if shrinks > plan.freed_bytes
            else ""
        )
        freed = (format_size(plan.freed_bytes), f"bold {look.GOOD}")
        rows = [
            look.line(
                f"Removes {count(len(plan.removed), 'item')} and frees ", freed, ".", (linked, look.MUTED)
            )
        ]
    else:
        rows = [look.text("Nothing can be removed as things stand.", f"bold {look.CAUTION}")]
    rows += _section(
        "Goes",
        [_item_line(item) for item in sorted(plan.removed, key=lambda item: -item.size_bytes)[:_MOST_LISTED]],
        len(plan.removed),
    )
    workspaces = list(dict.fromkeys(path for item in plan.removed for path in item.workspaces))
    effect = (
        "Workspaces that are detached"
        if plan.borrowed is Borrowed.DETACH
        else "Workspaces broken until their next checkout"
    )
    rows += _section(
        effect, [look.text(f"  {look.tail(path, 64)}", look.CAUTION) for path in workspaces], len(workspaces)
    )
    if plan.removed and not workspaces:
        rows += [Content(""), look.text("No workspace is affected.", look.MUTED)]
    if plan.by_name:
        stays = [
            look.lines([_item_line(item), look.text(f"  {item.reason}", look.CAUTION)])
            for item in plan.spared[:_MOST_LISTED]
        ]
        rows += _section("Stays", stays, len(plan.spared))
    return rows


def describe_policy(rule: Rule) -> list[Content]:
    limits = [
        *(
            [f"remove what is unused for {format_age(rule.older_than)}"]
            if rule.older_than is not None
            else []
        ),
        *([f"keep the cache under {format_exact_size(rule.max_size)}"] if rule.max_size is not None else []),
        *([f"keep {rule.min_free} of the disk free"] if rule.min_free is not None else []),
    ]
    return [
        look.text(
            "After every job, refcache will:"
            if limits
            else "There will be no policy: the cache may grow without limit."
        ),
        *(look.text(f"  {limit}", "bold") for limit in limits),
        borrowed_choice(rule.borrowed),
        Content(""),
        look.text(
            "Free up now, unreferenced snapshots and unticked rows are not part of a policy. "
            "To keep a repository for good, pin it.",
            look.MUTED,
        ),
    ]


def _item_line(item: Item) -> Content:
    return look.line(
        f"  {format_size(item.size_bytes):>8}  ", (f"{item.kind:8}  ", look.MUTED), item_name(item, 44)
    )


def _section(title: str, rows: Sequence[Content], total: int) -> list[Content]:
    more = [look.text(f"  and {total - _MOST_LISTED:,} more", look.MUTED)] if total > _MOST_LISTED else []
    return [Content(""), look.text(title, "bold"), *rows[:_MOST_LISTED], *more] if rows else []
