"""Plans for the Prune screen, and the switch that would get more out of one."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

from refcache import Borrowed, Item, Plan, Rule, Survey, plan_prune


class Line(NamedTuple):
    item: Item
    goes: bool


class Offer(NamedTuple):
    key: str
    effect: str
    plan: Plan


class Planned(NamedTuple):
    rule: Rule
    kept: frozenset[str]
    plan: Plan
    lines: list[Line]
    offer: Offer | None


def work_out(survey: Survey, rule: Rule, kept: frozenset[str]) -> Planned:
    plan = plan_prune(survey, rule, kept)
    lines = [*(Line(item, True) for item in plan.removed), *(Line(item, False) for item in plan.spared)]
    # An unticked row stays among those that go, so that it doesn't move from under the cursor.
    lines.sort(
        key=lambda line: (not line.goes and line.item.name not in kept, last_use(line.item), line.item.name)
    )
    return Planned(rule, kept, plan, lines, best_offer(survey, rule, kept, plan))


def last_use(item: Item) -> float:
    return found.last_accessed if (found := item.workspace or item.entry) else 0


def policy_of(rule: Rule) -> Rule:
    return replace(rule, free_up=None, unreferenced=False)


def best_offer(survey: Survey, rule: Rule, kept: Collection[str], plan: Plan) -> Offer | None:
    """The gentlest switch that meets the rule, or else the gentlest that frees more."""
    if rule.is_empty or plan.provisional:
        return None
    if not plan.shortfall:
        return _offer_for_age(survey, rule, kept, plan)
    better = None
    for key, effect, wider in _wider_rules(rule):
        offer = Offer(key, effect, plan_prune(survey, wider, kept))
        if not offer.plan.shortfall or offer.plan.provisional:
            return offer
        if offer.plan.freed_bytes > plan.freed_bytes:
            better = better or offer
    return better


def _offer_for_age(survey: Survey, rule: Rule, kept: Collection[str], plan: Plan) -> Offer | None:
    """An age sets no target to miss, but on a runner most of what is old is in workspaces."""
    if rule.older_than is None or rule.workspaces:
        return None
    key, effect, wider = next(_wider_rules(rule))
    offer = Offer(key, effect, plan_prune(survey, wider, kept))
    return offer if offer.plan.freed_bytes > plan.freed_bytes else None


def _wider_rules(rule: Rule) -> Iterator[tuple[str, str, Rule]]:
    if not rule.workspaces:
        yield "w", "idle workspaces go too", replace(rule, workspaces=True)
    if not rule.unreferenced:
        yield "u", "snapshots with no borrower go too", replace(rule, unreferenced=True)
    if rule.borrowed is Borrowed.KEEP:
        yield "b", "idle workspaces get their own copy", replace(rule, borrowed=Borrowed.DETACH)
    if rule.borrowed is not Borrowed.FORCE:
        effect = "borrowed mirrors go, and a next checkout heals each workspace"
        yield "f", effect, replace(rule, borrowed=Borrowed.FORCE)
