"""A plan in words."""

from __future__ import annotations

from collections.abc import Sequence

from textual.content import Content

from refcache import Borrowed, Item, Kind, Plan, Rule, Survey
from refcache.formatting import count, format_age, format_exact_size, format_size
from refcache_tui import look
from refcache_tui.plans.planning import Offer

_MOST_LISTED = 5
_MEANINGS = {
    Borrowed.KEEP: ("leave them", look.GOOD),
    Borrowed.DETACH: ("workspaces get their own copy", look.CAUTION),
    Borrowed.FORCE: ("their next checkout heals them", look.BAD),
}


def next_borrowed(borrowed: Borrowed) -> Borrowed:
    choices = list(Borrowed)
    return choices[(choices.index(borrowed) + 1) % len(choices)]


def switch(key: str, on: bool, label: str) -> Content:
    return look.line((key, look.KEY), " ", ("☑", look.GOOD) if on else "☐", f" {label}")


def borrowed_choice(borrowed: Borrowed, *, explained: bool = True) -> Content:
    meaning, style = _MEANINGS[borrowed]
    return look.line(
        "If borrowed: ", (borrowed, f"bold {style}"), (f" ({meaning})" if explained else "", look.MUTED)
    )


def rule_switches(rule: Rule, width: int) -> dict[str, Content]:
    """By the action that each stands for."""
    return {
        "workspaces": switch("w", rule.workspaces, "Idle workspaces"),
        "unreferenced": switch("u", rule.unreferenced, "Unreferenced snapshots"),
        "borrowed": look.line(("b", look.KEY), " ", borrowed_choice(rule.borrowed, explained=width >= 110)),
    }


def item_name(item: Item, width: int) -> Content:
    if item.workspace:
        return look.text(look.workspace_path(item.workspace.path, width))
    if item.entry is None:
        return look.text(look.tail(item.name, width))
    suffix = f" @{item.entry.commit[:7]}" if item.entry.commit else " LFS" if item.kind is Kind.LFS else ""
    return look.line(
        look.repository_name(item.entry.repository, width - len(suffix), 44 - len(suffix)),
        (suffix, look.ACCENT),
    )


def plan_outcome(plan: Plan, survey: Survey, width: int) -> list[Content]:
    """What the disk and the cache come to, and a gauge of the disk."""
    disk = max(survey.disk_bytes, 1)
    freed = sum(
        item.freed_bytes for item in plan.removed if not item.workspace or item.workspace.on_cache_disk
    )
    used = disk - survey.free_bytes
    summary = look.line(
        (f"Frees {format_size(plan.freed_bytes)}", f"bold {look.GOOD}" if plan.removed else "bold"),
        f"  {len(plan.removed):,} to go" + (f", {len(plan.spared):,} spared" if plan.spared else ""),
    )
    # With nothing free, root may have eaten into the file system's reserve, which then refills first.
    at_most = "up to " if freed and not survey.free_bytes else ""
    figures = (
        ("disk", f"{used / disk:.0%} → {(used - freed) / disk:.0%} full"),
        ("free", f"{format_size(survey.free_bytes)} → {at_most}{format_size(survey.free_bytes + freed)}"),
        ("cache", f"{format_size(plan.cache_bytes)} → {format_size(plan.remaining_bytes)}"),
    )
    parts = [summary, *(look.line((f"{name} ", look.MUTED), figure) for name, figure in figures)]
    gauge = look.gauge([((used - freed) / disk, look.ACCENT), (freed / disk, look.GOOD)], width)
    return [look.as_many_as_fit(parts, width), gauge]


def describe_plan(plan: Plan) -> list[Content]:
    emptied = [item.workspace for item in plan.removed if item.workspace]
    if plan.removed:
        shrinks = sum(item.size_bytes for item in plan.removed if not item.workspace)
        kept = shrinks - sum(item.freed_bytes for item in plan.removed if not item.workspace)
        linked = f" Workspaces keep {format_size(kept)}." if kept > 0 and not emptied else ""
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
        else "Workspaces that lack their objects until their next checkout heals them"
    )
    rows += _section(
        effect, [look.text(f"  {look.tail(path, 64)}", look.CAUTION) for path in workspaces], len(workspaces)
    )
    if emptied:
        what = f"Empties {count(len(emptied), 'workspace')}, with any build output and changes in there."
        rows += [
            Content(""),
            look.text(what, look.CAUTION),
            look.text("The next job checks out again.", look.MUTED),
        ]
        if not all(workspace.measured for workspace in emptied):
            rows.append(look.text("Some are still being measured, so the figure may be off.", look.CAUTION))
    elif plan.removed and not workspaces:
        rows += [Content(""), look.text("No workspace is affected.", look.MUTED)]
    if plan.by_name:
        stays = [
            look.lines([_item_line(item), look.text(f"  {look.from_home(item.reason)}", look.CAUTION)])
            for item in plan.spared[:_MOST_LISTED]
        ]
        rows += _section("Stays", stays, len(plan.spared))
    return rows


def describe_policy(rule: Rule, shortfall: str | None) -> list[Content]:
    keep = "try to keep" if shortfall else "keep"
    limits = []
    if rule.older_than is not None:
        limits.append(f"remove what is unused for {format_age(rule.older_than)}")
    if rule.max_size is not None:
        limits.append(f"{keep} the cache under {format_exact_size(rule.max_size)}")
    if rule.min_free is not None:
        limits.append(f"{keep} {rule.min_free} of the disk free")
    if limits and rule.workspaces:
        limits.append("empty idle workspaces too")
    opening = (
        "After every job, refcache will:" if limits else "With no policy, the cache may grow without limit."
    )
    rows = [
        look.text(opening),
        *(look.text(f"  {limit}", "bold") for limit in limits),
        borrowed_choice(rule.borrowed),
    ]
    if shortfall:
        rows += [Content(""), look.text(f"As things stand, that can't be met. {shortfall}", look.CAUTION)]
    left_out = (
        "Free up now, unreferenced snapshots and unticked rows are not part of a policy. "
        "To keep a repository for good, pin it."
    )
    return [*rows, Content(""), look.text(left_out, look.MUTED)]


def describe_offer(offer: Offer, plan: Plan) -> Content:
    more = format_size(max(offer.plan.freed_bytes - plan.freed_bytes, 0))
    gain = f"frees {more} more" if offer.plan.shortfall or not plan.shortfall else "meets it"
    if offer.plan.provisional:
        gain = "may meet it"
    return look.line((offer.key, look.KEY), (f" {gain}:", "bold"), f" {offer.effect}.")


def _item_line(item: Item) -> Content:
    return look.line(
        f"  {format_size(item.size_bytes):>8}  ", (f"{item.kind:9}  ", look.MUTED), item_name(item, 44)
    )


def _section(title: str, rows: Sequence[Content], total: int) -> list[Content]:
    more = [look.text(f"  and {total - _MOST_LISTED:,} more", look.MUTED)] if total > _MOST_LISTED else []
    return [Content(""), look.text(title, "bold"), *rows[:_MOST_LISTED], *more] if rows else []
