"""Deciding what to remove: a pure function of items, disks and a rule."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from refcache.base.reasons import Reason
from refcache.base.text import count
from refcache.base.units import DAY, format_age
from refcache.disk.goals import Goal, GoalKind, goals_of
from refcache.disk.item import Dependent, DiskItem, Expense, why_borrowed
from refcache.disk.plan import Basis, Item, Plan, describe_obstacles
from refcache.disk.report import DiskReport
from refcache.disk.rule import Rule
from refcache.disk.selection import Choice, Selection
from refcache.store.config import Borrowed

_KEPT = Reason.kept("kept by you")
_LEFT_BY_POLICY = Reason.kept("used in the last day")
_LEAST_RECENT = "least recently used"
_FLOORS = (GoalKind.FLOOR, GoalKind.INODES)
_RANK = {expense: rank for rank, expense in enumerate(Expense)}


def plan_by_rule(report: DiskReport, rule: Rule, keep: Collection[str] = ()) -> Plan:
    """`keep` has the keys of items to spare whatever the rule says."""
    return plan_from(Basis(report, rule, goals_of(report, rule), frozenset(keep)))


def plan_by_name(report: DiskReport, items: Iterable[DiskItem], borrowed: Borrowed = Borrowed.KEEP) -> Plan:
    planner = _Planner(Basis(report, Rule(borrowed=borrowed), ()), by_name=True)
    # Take an item that others depend on last, and a part after the item that it is part of.
    for item in sorted(items, key=lambda item: (bool(item.dependents), bool(item.part_of))):
        planner.take(item, "asked for")
    return replace(planner.plan(), by_name=True)


def plan_from(basis: Basis) -> Plan:
    planner = _Planner(basis)
    items = planner.in_order()
    planner.take_unconditional(items)
    for goal in basis.goals:
        planner.pursue(goal, goal.candidates_among(items, basis.report))
    planner.drop_unneeded()
    planner.correct_reasons()
    return planner.plan()


def _after_their_holders(items: list[DiskItem]) -> list[DiskItem]:
    """Sort each item after the items that point into it, since it can be removed only after them."""
    if not any(item.needed_by for item in items):
        return items
    places: dict[str | None, int] = {item.key: place for place, item in enumerate(items)}

    def place(item: DiskItem) -> float:
        return max([places[item.key], *(places.get(need.holder, -1) + 0.5 for need in item.needed_by)])

    return sorted(items, key=place)


class _Planner:
    def __init__(self, basis: Basis, *, by_name: bool = False) -> None:
        self._basis, self._report, self._rule, self._by_name = basis, basis.report, basis.rule, by_name
        self._borrowed = Borrowed(basis.rule.borrowed)
        self._selection = Selection(basis.report)
        self._chosen = self._selection.chosen
        self._spared: dict[str, tuple[DiskItem, Reason]] = {}
        # For each goal, the earliest `turn` among the items that were put back.
        self._oldest_put_back: dict[Goal, int] = {}
        self._provisional: set[Goal] = set()
        self._kinds = {name for name, kind in self._report.kinds.items() if basis.rule.may_take(kind)}
        self._gone = {line.name for line in basis.done if line.unused_since is None}
        self._done = {line.name: line for line in basis.done}
        self._parts: dict[str, list[DiskItem]] = {}
        for line in basis.done:
            self._selection.add_done(line)
        for item in self._report.items:
            if item.part_of:
                self._parts.setdefault(item.part_of, []).append(item)

    def in_order(self) -> list[DiskItem]:
        """The candidates in the order to take them.

        The cheapest to lose come first, and among those the least recently used. A workspace comes before the
        mirror that it was made from.
        """
        tried = {line.name for line in self._basis.done} | self._basis.stayed.keys()
        listed = (*self._report.items, *self._inner_parts())
        items = [item for item in listed if item.kind in self._kinds and item.key not in tried]
        outside = {name for name, kind in self._report.kinds.items() if not kind.in_cache}
        wanted_until: dict[str, float] = {}
        for item in items:
            if item.kind in outside and not item.reason:
                for name in item.repositories:
                    wanted_until[name] = max(wanted_until.get(name, 0), item.last_accessed)

        def turn(item: DiskItem) -> tuple[int, float, bool, int, str]:
            moment, inside = item.last_accessed, item.kind not in outside
            if inside and (wanted_until or item.dependents):
                holders = filter(None, map(self._holder, item.dependents))
                uses = (holder.last_accessed for holder in holders if holder.kind in self._kinds)
                moment = max([moment, *uses, *(wanted_until.get(name, 0) for name in item.repositories)])
            # An inner part may be enough, so it comes before the item around it.
            place = -1 if item.is_inner else int(bool(item.part_of))
            return _RANK[item.expense], moment, inside, place, item.key

        return _after_their_holders(sorted(items, key=turn))

    def _inner_parts(self) -> Iterator[DiskItem]:
        for item in self._report.items:
            if not (item.inner and item.inner.kind in self._kinds and (part := item.inner_part)):
                continue
            # Skip the part of an unmeasured item. Choosing the item gets it measured, and the next plan then
            # considers its part.
            if item.measured or item.kind not in self._kinds or part.costs_nothing:
                yield part

    def take_unconditional(self, items: Sequence[DiskItem]) -> None:
        """Choose what is removed whatever the sizes are: garbage, and what is too old or unreferenced."""
        age, now = self._rule.older_than, self._report.now
        too_old = f"unused for over {format_age(age or 0)}"
        garbage = Expense.GARBAGE
        for item in items:
            if item.expense is garbage:
                self.take(item, item.name)
            elif age is not None and item.slices:
                self._take_slices(item, now - age, too_old)
            elif age is not None and now - item.last_accessed > age:
                self.take(item, too_old)
            elif self._rule.unreferenced and item.unreferenced:
                self.take(item, "no workspace uses it")

    def pursue(self, goal: Goal, items: Sequence[DiskItem]) -> None:
        """Choose items until a goal is met, as far as it can be."""
        before = dict(self._chosen)
        poor = self._take_until(goal, items, skip_poor=True)
        if poor and self._is_out_of_reach(goal):
            # Now try the items that free little. Keep that choice only if it meets the goal.
            with_good, spared = dict(self._chosen), dict(self._spared)
            self._take_until(goal, poor, skip_poor=False)
            if self._is_out_of_reach(goal):
                self._go_back_to(with_good)
                self._spared = spared
        if self._rule.is_policy and goal.target in _FLOORS and self._is_out_of_reach(goal):
            self._go_back_to(before)
            self._take_until(goal, items, skip_poor=True, idle_for=DAY)

    def _is_out_of_reach(self, goal: Goal) -> bool:
        return self._selection.progress(goal) < goal.amount and goal not in self._provisional

    def _is_slight(self, goal: Goal) -> bool:
        """Whether the disk still has more than half of its floor free."""
        if not (goal.target is GoalKind.FLOOR and self._rule.min_free):
            return False
        return goal.amount < self._rule.min_free.of(self._report.disk(goal.disk).total_bytes) // 2

    def _go_back_to(self, earlier: dict[str, Choice]) -> None:
        for choice in reversed(list(self._chosen.values())):
            if earlier.get(choice.item.key) is not choice:
                self._selection.drop(choice)

    def _take_until(
        self, goal: Goal, items: Sequence[DiskItem], *, skip_poor: bool, idle_for: float = 0
    ) -> list[DiskItem]:
        """Take items until the goal is met.

        With `skip_poor`, those that free little are skipped, and returned.
        """
        poor, for_cache = [], goal.target is GoalKind.CACHE_SIZE
        skip_poor &= not for_cache and goal.target is not GoalKind.INODES
        rebuild = Expense.REBUILD
        reason = "over the size limit" if for_cache else _LEAST_RECENT
        # If the floor is only just missed, the policy keeps what was used within `min-idle`. The next job
        # would download it again.
        fresh_for = self._rule.min_idle if self._rule.is_policy and self._is_slight(goal) else 0
        for item in items:
            if (missing := goal.amount - self._selection.progress(goal)) <= 0:
                break
            if (earlier := self._chosen.get(item.key)) and earlier.unused_since is None:
                continue
            idle, obstacle = self._report.now - item.last_accessed, None
            if item.grace and idle < item.grace:
                obstacle = Reason.kept(f"used in the last {format_age(item.grace)}")
            elif idle_for and idle < idle_for and item.expense is rebuild:
                obstacle = _LEFT_BY_POLICY
            elif fresh_for and idle < fresh_for and item.expense is rebuild:
                obstacle = Reason.kept(f"used in the last {format_age(self._rule.min_idle)}")
            elif skip_poor and (obstacle := self._frees_little(item, missing)):
                poor.append(item)
            elif for_cache and item.dependents:
                self._take_holders(item, goal)
            why = reason
            if item.expense is not rebuild:
                why = "its next job would delete it" if item.is_inner else "no job needs it"
            taken = self.take(item, why, goal, obstacle)
            if taken and not item.measured and self._selection.progress(goal) < goal.amount:
                self._provisional.add(goal)
                break
        return poor

    def take(
        self, item: DiskItem, reason: str, goal: Goal | None = None, obstacle: Reason | None = None
    ) -> bool:
        """Choose an item, unless something keeps it. Returns whether it was chosen."""
        if item.part_of and (item.part_of in self._chosen or item.part_of in self._gone):
            return False
        left = self._dependents_left(item) if item.dependents else ()
        if obstacle := self._obstacle(item) or (left and why_borrowed(left, self._borrowed)) or obstacle:
            is_alone = item.is_inner and self._report.kinds[item.kind].inside not in self._kinds
            if not item.part_of or self._by_name or is_alone:
                self._spared[item.key] = item, obstacle
            return False
        self._spared.pop(item.key, None)
        self._selection.add(self._whole(item, reason, goal, left))
        return True

    def _whole(self, item: DiskItem, reason: str, goal: Goal | None, left: Sequence[Dependent]) -> Choice:
        """The choice to remove all of an item, together with its parts."""
        choice = Choice(item, reason, goal, item.size_bytes, item.freeable_bytes, item.inodes, item.shared)
        if item.key in self._chosen:
            choice.displaced = (self._chosen[item.key],)
        for part in self._parts.get(item.key, ()):
            if part.key not in self._gone:
                choice.size += part.size_bytes
                choice.freeable += part.freeable_bytes
                choice.inodes += part.inodes
                choice.shared += part.shared
                choice.displaced += (self._chosen[part.key],) if part.key in self._chosen else ()
        if item.inner_key:
            self._count_inner_part_once(choice, item.inner_key)
        if item.dependents:
            holders = {found.key for found in map(self._holder, item.dependents) if found}
            choice.item = replace(item, dependents=tuple(left))
            if self._borrowed is not Borrowed.FORCE:
                choice.needs = tuple(holders & self._chosen.keys())
            if left and self._borrowed is Borrowed.DETACH and item.detached_bytes:
                choice.freeable = min(choice.freeable, max(choice.size - item.detached_bytes, 0))
                choice.shared = ()
        if item.needed_by:
            choice.needs += tuple(need.holder for need in item.needed_by if need.holder in self._chosen)
        return choice

    def _count_inner_part_once(self, choice: Choice, key: str) -> None:
        if key in self._chosen:
            choice.displaced += (self._chosen[key],)
        elif gone := self._done.get(key):
            choice.size = max(choice.size - gone.size_bytes, 0)
            choice.freeable = max(choice.freeable - gone.freed_bytes, 0)
            choice.inodes = max(choice.inodes - gone.subject.inodes, 0)

    def _take_slices(self, item: DiskItem, unused_since: float, reason: str) -> None:
        old = [piece for piece in item.slices if piece.last_accessed <= unused_since]
        if old and not (self._obstacle(item) or item.part_of in self._chosen or item.part_of in self._gone):
            size, freeable = sum(piece.size_bytes for piece in old), sum(p.freeable_bytes for p in old)
            what = f"{count(len(old), 'file')}, {reason}"
            self._selection.add(Choice(item, what, None, size, freeable, len(old), (), (), unused_since))

    def _take_holders(self, item: DiskItem, goal: Goal) -> None:
        """Take the workspaces that borrow from an item, but only if the item can then be removed.

        Removing those workspaces doesn't itself shrink the cache.
        """
        left = self._dependents_left(item)
        if self._obstacle(item) or not why_borrowed(left, self._borrowed):
            return
        holders = {dependent: self._holder(dependent) for dependent in left}
        willing = {d: h for d, h in holders.items() if h and h.kind in self._kinds and not self._obstacle(h)}
        if not why_borrowed([dependent for dependent in left if dependent not in willing], self._borrowed):
            for holder in willing.values():
                if holder.key not in self._chosen and self.take(holder, "its mirror goes", goal):
                    self._chosen[holder.key].goes_with = item.key

    def _obstacle(self, item: DiskItem) -> Reason | None:
        if item.reason and not (self._by_name and item.reason.by_name):
            return item.reason
        for need in item.needed_by:
            if not (self._by_name or need.holder in self._chosen or need.holder in self._gone):
                return need.reason
        if item.awaits_setup and self._rule.only_set_up_agents:
            cure = f"run `refcache setup` for {item.awaits_setup}, or `refcache config all-agents true`"
            return Reason.kept("its agent is not in the policy", cure)
        keep, min_idle = self._basis.keep, self._rule.min_idle
        if keep and not keep.isdisjoint((item.key, item.part_of, item.inner_key)):
            return _KEPT
        for part in self._parts.get(item.key, ()):
            if part.reason or part.key in keep:
                return part.reason or _KEPT
        is_fresh = min_idle and item.min_idle_applies and self._report.now - item.last_accessed < min_idle
        if is_fresh and not self._report.kinds[item.kind].in_cache and item.expense is not Expense.GARBAGE:
            return Reason.kept(f"used in the last {format_age(min_idle)}")
        return self._basis.stayed.get(item.key)

    @cached_property
    def _by_path(self) -> dict[str, DiskItem]:
        outside = (item for item in self._report.items if not self._report.kinds[item.kind].in_cache)
        return {str(item.path): item for item in outside if item.path}

    def _holder(self, dependent: Dependent) -> DiskItem | None:
        """The item, such as a workspace, that a dependent is inside."""
        above = map(str, dependent.ends_with.parents) if dependent.ends_with and self._by_path else ()
        return next((self._by_path[folder] for folder in above if folder in self._by_path), None)

    def _dependents_left(self, item: DiskItem) -> list[Dependent]:
        def stays(holder: DiskItem | None) -> bool:
            return not (holder and (holder.key in self._chosen or holder.key in self._gone))

        return [dependent for dependent in item.dependents if stays(self._holder(dependent))]

    def _frees_little(self, item: DiskItem, missing: int) -> Reason | None:
        if item.freeable_bytes == item.size_bytes and not item.detached_bytes:
            return None
        if not self._report.kinds[item.kind].in_cache:
            return None

        def frees(left: Sequence[Dependent]) -> int:
            choice = self._whole(item, "", None, left)
            return choice.freeable + self._selection.last_names(choice.shared)

        enough = min(item.size_bytes // 2, missing)
        if frees(self._dependents_left(item)) >= enough:
            return None
        if frees(()) >= enough:
            return Reason.kept("detaching frees little", "its workspaces would keep the objects")
        return item.frees_little or Reason.kept("mostly hard-linked elsewhere")

    def drop_unneeded(self) -> None:
        """Put back the items that the goals can do without, the most valuable first.

        A large item late in the order can make earlier ones unnecessary.
        """
        selection = self._selection
        reached = {goal: min(selection.progress(goal), goal.amount) for goal in self._basis.goals}
        to_spare = {goal: selection.progress(goal) - amount for goal, amount in reached.items()}

        def may_be_needless(choice: Choice) -> bool:
            if choice.goes_with or not (choice.goal and choice.item.measured):
                return bool(choice.goes_with)
            return bool(choice.displaced) or choice.least_towards(choice.goal) <= to_spare[choice.goal]

        dropped = True
        while dropped:
            dropped = False
            for choice in sorted(
                filter(may_be_needless, self._chosen.values()), key=lambda choice: -choice.turn
            ):
                if selection.needed.get(key := choice.item.key) or self._chosen.get(key) is not choice:
                    continue
                selection.drop(choice)
                if any(selection.progress(each) < amount for each, amount in reached.items()):
                    selection.add(choice)
                else:
                    dropped = True
                    if choice.reason == _LEAST_RECENT and choice.goal:
                        turn = self._oldest_put_back.get(choice.goal, choice.turn)
                        self._oldest_put_back[choice.goal] = min(turn, choice.turn)

    def correct_reasons(self) -> None:
        """Don't call an item least recently used if an older one was put back for being too small."""
        for choice in self._chosen.values():
            turn = self._oldest_put_back.get(choice.goal) if choice.goal else None
            if turn is not None and choice.turn > turn and choice.reason == _LEAST_RECENT:
                choice.reason = "needed to reach the goal"

    def plan(self) -> Plan:
        report, rule = self._report, self._rule
        spared = tuple(
            Item.of(item, report.kinds[item.kind], item.size_bytes, 0, reason)
            for item, reason in self._spared.values()
        )
        missed = list(filter(self._is_out_of_reach, self._basis.goals))
        misses = [goal.describe_miss(goal.amount - self._selection.progress(goal), rule) for goal in missed]
        return Plan(
            report.root,
            tuple(self._selection.lines()),
            spared,
            self._borrowed,
            report.cache_bytes,
            " ".join([*misses, describe_obstacles(spared)]) if misses else None,
            provisional=bool(self._provisional),
            out_of_reach=tuple(dict.fromkeys(goal.disk for goal in missed if goal.target in _FLOORS)),
            basis=self._basis,
        )
