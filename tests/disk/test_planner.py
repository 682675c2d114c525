"""What fills of every plan, on random items, disks and rules."""

import random
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest

from refcache import (
    Borrowed,
    Disk,
    DiskItem,
    DiskReport,
    Expense,
    FreeSpace,
    ItemState,
    Reason,
    Rule,
    item_kinds,
    plan_prune,
)
from refcache.base.system.sizes import SharedFile
from refcache.base.units import DAY, HOUR
from refcache.disk.item import Dependent

NOW = 100 * DAY
KINDS = {name: kind for name, kind in item_kinds().items() if not kind.inside}
REASONS = (Reason.in_use("a job"), Reason(ItemState.PINNED, "pinned"), Reason.kept("no rule", by_name=True))


def random_report(chance):
    disks = [
        Disk(f"/{name}", 10_000, 10_000 - free, free, 1000, chance.choice([0, 100, 900]))
        for name, free in zip("ab", chance.sample(range(3000), 2), strict=True)
    ]
    items = []
    for number in range(chance.randrange(1, 14)):
        kind = KINDS[chance.choice(["workspace"] * 6 + ["mirror"] * 4 + list(KINDS))]
        disk, size = (
            "/a" if kind.in_cache else chance.choice(disks).path,
            chance.choice([1, 10, 100]) * chance.randrange(1, 20),
        )
        holders = [item for item in items if item.kind == "workspace"] if kind.name == "mirror" else []
        items.append(
            DiskItem(
                kind=kind.name,
                key=f"item{number}",
                name=f"item{number}",
                disk=disk,
                path=Path(disk, str(number)),
                size_bytes=size,
                freeable_bytes=size,
                inodes=chance.randrange(1, 80),
                last_accessed=NOW - chance.choice([60, 2 * HOUR, DAY]) * chance.uniform(1, 9),
                reason=chance.choice([None] * 9 + list(REASONS)),
                expense=chance.choice([Expense.REBUILD] * 6 + [Expense.NOTHING]),
                dependents=tuple(
                    Dependent(h.path, h.path / ".git", True) for h in holders if chance.random() < 0.3
                ),
            )
        )
    for inode in range(chance.randrange(3)):
        neighbours = [at for at, item in enumerate(items) if item.disk == "/a"]
        file = SharedFile((1, inode), 1, 2, chance.randrange(1, 2000))
        for at in chance.sample(neighbours, 2) if len(neighbours) > 1 else ():
            items[at] = replace(
                items[at], size_bytes=items[at].size_bytes + file.size, shared=(*items[at].shared, file)
            )
    return DiskReport(Path("/a/cache"), "/a", tuple(disks), tuple(items), KINDS, NOW)


def random_rule(chance):
    limits = {
        "older_than": chance.choice([HOUR, 3 * DAY]),
        "max_size": chance.randrange(3000),
        "min_free": FreeSpace(chance.randrange(40), True),
        "free_up": chance.randrange(1, 3000),
    }
    return Rule(
        **{name: limits[name] for name in chance.sample(sorted(limits), chance.choice([1, 1, 1, 2, 3]))},
        include=chance.choice([(), ("workspace",), ("all",), ("all",)]),
        exclude=chance.choice([(), (), ("mirror",)]),
        borrowed=chance.choice([Borrowed.KEEP, Borrowed.KEEP, Borrowed.FORCE]),
        disk=chance.choice([None, "/a", "/b"]),
        min_idle=chance.choice([0, HOUR]),
    )


def cases(count=1500):
    for seed in range(count):
        chance = random.Random(seed)
        report, rule = random_report(chance), random_rule(chance)
        keep = {item.key for item in report.items if chance.random() < 0.05}
        yield seed, report, rule, keep, plan_prune(report, rule, keep)


@pytest.fixture(scope="module")
def plans():
    return list(cases())


def is_allowed(item, rule, keep):
    kind = KINDS[item.kind]
    named = "all" in rule.include or item.kind in rule.include or (kind.tidies_up and rule.include)
    included = (kind.in_cache or named) and kind.by_rule and item.kind not in rule.exclude
    rested = kind.in_cache or NOW - item.last_accessed >= rule.min_idle
    return included and rested and not item.reason and item.key not in keep


def is_possible(items, rule):
    """No workspace is left without its mirror."""
    gone = {item.path for item in items}
    return rule.borrowed is Borrowed.FORCE or all(d.path in gone for item in items for d in item.dependents)


def gain(items, goal):
    if goal.target == "max-size":
        return sum(item.size_bytes for item in items if KINDS[item.kind].in_cache)
    here = [item for item in items if item.disk == goal.disk]
    if goal.target == "inodes":
        return sum(item.inodes for item in here)
    links = Counter(file for item in here for file in item.shared)
    return sum(item.freeable_bytes for item in here) + sum(
        f.size for f, names in links.items() if names == f.names
    )


def chosen(report, plan):
    by_key = {item.key: item for item in report.items}
    return [by_key[line.name] for line in plan.removed]


def test_nothing_in_use_pinned_or_not_included_is_chosen(plans):
    for seed, report, rule, keep, plan in plans:
        items = chosen(report, plan)
        assert all(is_allowed(item, rule, keep) for item in items), seed
        assert all(is_possible(items[: at + 1], rule) for at in range(len(items))), seed


def test_a_target_that_can_be_met_is_met_and_any_other_is_reported(plans):
    met = 0
    for seed, report, rule, keep, plan in plans:
        allowed, items = [item for item in report.items if is_allowed(item, rule, keep)], chosen(report, plan)
        for goal in plan.basis.goals:
            means = [item for item in allowed if goal.target == "max-size" or item.disk == goal.disk]
            means = [
                item for item in means if is_possible([item, *(m for m in means if not m.dependents)], rule)
            ]
            assert gain(items, goal) >= goal.amount or gain(means, goal) < goal.amount, seed
            met += gain(items, goal) >= goal.amount
        assert bool(plan.shortfall) == any(gain(items, goal) < goal.amount for goal in plan.basis.goals), seed
    assert met > 300


def test_no_item_can_be_dropped_from_a_plan_that_still_meets_its_targets(plans):
    for seed, report, rule, _, plan in plans:
        items = chosen(report, plan)
        for item in (item for item in items if NOW - item.last_accessed <= (rule.older_than or NOW)):
            rest = [other for other in items if other is not item]
            worse = any(gain(rest, goal) < min(goal.amount, gain(items, goal)) for goal in plan.basis.goals)
            assert worse or not is_possible(rest, rule), (seed, item.key)


def test_no_disk_pays_for_another_and_the_sums_are_right(plans):
    for seed, report, rule, _, plan in plans:
        items = chosen(report, plan)
        if rule.older_than is None and rule.max_size is None:
            assert {item.disk for item in items} <= {goal.disk for goal in plan.basis.goals}, seed
        for goal in (goal for goal in plan.basis.goals if goal.target in ("min-free", "free-up")):
            assert plan.freed_on(goal.disk) == gain(items, goal), seed


def test_the_policy_takes_only_what_is_a_day_old_for_a_floor_out_of_reach(plans):
    for seed, report, rule, *_ in plans[:300]:
        plan = plan_prune(report, Rule(min_free=FreeSpace(100, True), include=rule.include, is_policy=True))
        if any(
            gain(report.items, goal) >= goal.amount for goal in plan.basis.goals if goal.target == "min-free"
        ):
            continue
        for_bytes = (line.subject for line in plan.removed if line.goal.target == "min-free")
        assert all(NOW - item.last_accessed >= DAY or item.expense == "nothing" for item in for_bytes), seed
        assert "/a" in plan.out_of_reach


def test_what_costs_nothing_goes_first_and_then_the_least_recently_used():
    def item(key, days, kind="workspace", **more):
        sizes = {"size_bytes": 100, "freeable_bytes": 100, "last_accessed": NOW - days * DAY}
        return DiskItem(kind=kind, key=key, name=key, disk="/a", **sizes, **more)

    items = (
        item("its mirror", 9, "mirror", repositories=("app",)),
        item("new workspace", 2, repositories=("app",)),
        item("snapshot", 5, "snapshot"),
        item("old workspace", 7),
        item("spare", 0, "spare", expense=Expense.NOTHING),
    )
    report = DiskReport(Path("/a"), "/a", (Disk("/a", 1000, 1000, 0),), items, KINDS, NOW)
    order = [line.name for line in plan_prune(report, Rule(free_up=500, workspaces=True)).removed]
    assert order == ["spare", "old workspace", "snapshot", "new workspace", "its mirror"]
