"""Prune's advice beside a plan: which key would free more, and what saving it as the policy would do."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice

from textual.content import Content

from refcache import Borrowed, DiskReport, Plan, Rule, plan_prune
from refcache.formatting import format_age, format_size
from refcache_tui import look
from refcache_tui.plans.lines import Line, borrowed_choice, goals_in_words, lines_of
from refcache_tui.widgets.kinds import kind_look

_MOST_NEXT = 40


def next_in_line(plan: Plan, report: DiskReport, rule: Rule, kept: Collection[str]) -> list[Line]:
    """What could go too if the goal were higher, the least recently used first."""
    if len(plan.removed) >= _MOST_NEXT or plan.shortfall:
        return []
    listed = {item.name for item in (*plan.removed, *plan.spared)}
    everything = plan_prune(
        report, replace(rule, older_than=0, max_size=None, min_free=None, free_up=None), kept
    )
    rest = tuple(islice((item for item in everything.removed if item.name not in listed), _MOST_NEXT))
    cleaned = {item.subject.key_in_report for item in plan.removed}
    lines = (
        line._replace(
            goes=False,
            why="only its build output goes" if line.key in cleaned else "the goal is met without it",
        )
        for line in lines_of(replace(plan, removed=rest, spared=()))
    )
    return sorted(lines, key=lambda line: line.last_accessed)


def remarks_on(plan: Plan, report: DiskReport, rule: Rule, kept: Collection[str]) -> list[Content]:
    rows = []
    if plan.shortfall:
        rows += [look.text(plan.shortfall, look.CAUTION), *_best_offer(plan, report, rule, kept)]
    if plan.sudo_bytes:
        rows.append(look.text(f"With sudo it would free {format_size(plan.sudo_bytes)} more.", look.CAUTION))
    return rows


def _best_offer(plan: Plan, report: DiskReport, rule: Rule, kept: Collection[str]) -> list[Content]:
    """Suggest the least disruptive option that meets the goal, or else the first one that frees more."""
    offers = []
    for key, effect, wider in _wider_rules(rule):
        other = plan_prune(report, wider, kept)
        if not other.shortfall:
            return [look.line((key, look.KEY), (" meets it:", "bold"), f" {effect}.")]
        if (more := other.freed_bytes - plan.freed_bytes) > 0:
            offers.append(
                look.line((key, look.KEY), (f" frees {format_size(more)} more:", "bold"), f" {effect}.")
            )
    return offers[:1]


def _wider_rules(rule: Rule) -> Iterator[tuple[str, str, Rule]]:
    if not rule.unreferenced:
        yield "u", "snapshots that nothing uses go too", replace(rule, unreferenced=True)
    if rule.borrowed is Borrowed.KEEP:
        yield "M", "idle workspaces get their own copy", replace(rule, borrowed=Borrowed.DETACH)
    if rule.borrowed is not Borrowed.FORCE:
        effect = "mirrors that workspaces use go too, and each workspace's next checkout repairs it"
        yield "B", effect, replace(rule, borrowed=Borrowed.FORCE)


def describe_goal(rule: Rule, keep: str = "keep") -> list[Content]:
    goals = goals_in_words(rule, keep)
    if not goals:
        return []
    kinds = ", ".join(["The git cache", *(kind_look(kind).plural for kind in rule.include)])
    return [
        *(look.text(f"  {goal}", "bold") for goal in goals),
        Content(""),
        look.text(f"What may go: {kinds}."),
    ]


def describe_policy(rule: Rule, min_idle: float, shortfall: str | None) -> list[Content]:
    if not (goals := describe_goal(rule, "try to keep" if shortfall else "keep")):
        return [look.text("With no policy nothing is removed, and the cache may grow without limit.")]
    rows = [look.text("From now on, refcache will:"), *goals, borrowed_choice(rule.borrowed)]
    if shortfall:
        rows += [Content(""), look.text(f"As things stand, that can't be met. {shortfall}", look.CAUTION)]
    limits = (
        f"Outside the git cache it takes nothing that was used in the last {format_age(min_idle)}. "
        "Free up, and the rows and parts of the git cache that you kept, are not saved. "
        "To keep something for good, pin it."
    )
    return [*rows, Content(""), look.text(limits, look.MUTED)]
