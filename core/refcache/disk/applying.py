"""Carrying out a plan. The plan may be minutes old, so each item is checked again before its removal."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from refcache.base.errors import BusyError, CacheError, CancelledError, InputError, RefcacheError, explain
from refcache.base.events import Progress
from refcache.base.reasons import Reason
from refcache.base.system.users import JobUser
from refcache.disk.disks import Disk, read_disks, settled_disk, shares_blocks
from refcache.disk.goals import Goal, GoalKind, missing_for_floor
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem, Expense, SparedError
from refcache.disk.kind import Terms
from refcache.disk.kinds import KINDS, handler_of
from refcache.disk.plan import FAILED, Basis, Item, Plan, describe_obstacles
from refcache.disk.rule import Rule
from refcache.disk.selection import Selection
from refcache.disk.survey import measured_plan
from refcache.store import history, ledger
from refcache.store.directory import Store


def apply_plan(plan: Plan, host: LocalHost, *, replan: bool = False) -> Plan:
    """Carry out a plan, and return what happened.

    With `replan`, the next item in line replaces one that has to stay, and removal stops as soon as a goal is
    met.
    """
    if plan.root != host.store.root:
        raise InputError(f"That plan is for the cache {plan.root}, not {host.store.root}.")
    _prepare(plan, host)
    run = _Run(plan, host)
    try:
        latest = run.until_goals_are_met() if replan and plan.basis and not plan.by_name else run.as_listed()
    finally:
        if evicted := [line for line in run.removed if line.entry]:
            size = sum(line.freed_bytes for line in evicted)
            ledger.add_counts(host.store, host.work, evictions=len(evicted), evicted_bytes=size)
    shortfall, stayed = latest.shortfall, tuple(run.stayed.values())
    if stayed and not plan.by_name and (shortfall or not (replan and plan.basis and plan.basis.goals)):
        unmet = f"Not all of the plan could be carried out. {describe_obstacles(stayed)}"
        shortfall = f"{shortfall} {unmet}" if shortfall else unmet
    tried = {line.name for line in (*run.removed, *stayed)}
    foreseen = {line.name: line for line in (*plan.spared, *latest.spared) if line.name not in tried}
    spared = (*foreseen.values(), *stayed)
    return replace(
        latest,
        removed=tuple(run.removed),
        spared=spared,
        shortfall=shortfall,
        cache_bytes=plan.cache_bytes,
        warnings=tuple(host.unanswered.values()),
    )


def _prepare(plan: Plan, host: LocalHost) -> None:
    """Make the cache writable.

    If the plan removes only items outside the cache, a failure is ignored: a full disk may have no room for a
    new cache.
    """
    try:
        host.store.prepare()
    except CacheError:
        if host.store.read_only or any(KINDS[line.subject.kind].in_cache for line in plan.removed):
            raise


class _Run:
    def __init__(self, plan: Plan, host: LocalHost) -> None:
        self._plan, self._host = plan, host
        self.removed: list[Item] = []
        self.stayed: dict[str, Item] = {}
        self._changed: dict[str, DiskItem] = {}
        self._retried: set[str] = set()

    def as_listed(self) -> Plan:
        for done, line in enumerate(self._plan.removed):
            self._try(line, done / len(self._plan.removed))
        return self._plan

    def until_goals_are_met(self) -> Plan:
        plan = self._plan
        goals = plan.basis.goals if plan.basis else ()
        for disk in {goal.disk for goal in goals}:
            # Let the disk's figures catch up, in case someone else deleted things a moment ago.
            settled_disk(disk, self._host.mounts.type_of(disk))
        while plan.basis and plan.removed:
            tally = Selection(plan.basis.report)
            for line in self.removed:
                tally.add_done(line)
            tried_any = False
            for done, line in enumerate(plan.removed):
                wanted = not line.goal or self._missing(line.goal, tally, plan.basis.rule) > 0
                tried_any |= wanted
                if wanted and self._try(line, done / len(plan.removed)):
                    tally.add_done(self.removed[-1])
            if not (plan.basis.goals or self._changed):
                break
            plan = measured_plan(self._basis_now(plan.basis, tally), self._host)
            if not tried_any:
                break
        return plan

    def _missing(self, goal: Goal, tally: Selection, rule: Rule) -> int:
        """Return how much more must be removed to meet the goal.

        For a floor we ask the disk itself, since jobs keep writing meanwhile.
        """
        if rule.min_free and goal.target in (GoalKind.FLOOR, GoalKind.INODES):
            for disk in read_disks([goal.disk]):
                return missing_for_floor(disk, rule.min_free, goal.target)
        return goal.amount - tally.progress(goal)

    def _basis_now(self, basis: Basis, tally: Selection) -> Basis:
        """The basis for planning again, with what has been done so far.

        An item that turned out to be used more recently than we thought gets one more turn, at its right
        place in the order.
        """
        again = [item for key, item in self._changed.items() if key not in self._retried]
        self._retried.update(self._changed)
        self._changed.clear()
        for item in again:
            del self.stayed[item.key]
        stayed = {key: line.why for key, line in self.stayed.items() if line.why}
        goals = (
            g._replace(amount=tally.progress(g) + self._missing(g, tally, basis.rule)) for g in basis.goals
        )
        return basis._replace(
            report=basis.report.with_items(again), goals=tuple(goals), done=tuple(self.removed), stayed=stayed
        )

    def _try(self, line: Item, share_done: float) -> bool:
        self._host.work.check()
        self._host.work.emit(Progress("", "Removing", int(share_done * 100)))
        began = time.monotonic()
        free = sum(disk.free_bytes for disk in read_disks([line.subject.disk]))
        try:
            self.removed.append(self._remove(line))
        except SparedError as error:
            reason = error.reason
            if error.item and self._plan.basis and error.item.last_accessed < self._plan.basis.report.now:
                self._changed.setdefault(line.name, error.item)
        except BusyError as error:
            reason = Reason.in_use(error.message)
        except CancelledError:
            raise
        except (OSError, RefcacheError) as error:
            reason = Reason.kept(FAILED, explain(error))
        else:
            self._log(self.removed[-1], began, free)
            return True
        self.stayed[line.name] = replace(line, freed_bytes=0, reason=str(reason), why=reason)
        if reason.summary == FAILED:
            self._log(self.stayed[line.name], began, free)
        return False

    def _remove(self, line: Item) -> Item:
        kind, terms = handler_of(line.subject), self._terms(line)
        if line.goes_with:
            self._require_free_to_go(line.goes_with, self._host.again())
        host = kind.look_again(line.subject, self._host).reuse_recent_references()
        item = kind.recheck(line.subject, host, terms)
        file_system = self._host.mounts.type_of(item.disk)
        before = Disk.at(item.disk).free_to_root
        removal = kind.remove(item, host, terms)
        freed = removal.freed_bytes
        # Ask the disk only if our own sum may be wrong. Unlike `df`, our sum doesn't count what jobs write
        # meanwhile.
        if item.estimated or shares_blocks(file_system):
            disk = settled_disk(item.disk, file_system, until_free=before + freed * 9 // 10)
            gained = max(disk.free_to_root - before, 0)
            freed = gained if item.estimated or gained < freed * 9 // 10 else freed
        subject = replace(line.subject, sudo_bytes=removal.sudo_bytes)
        return replace(line, size_bytes=removal.size_bytes, freed_bytes=freed, subject=subject)

    def _terms(self, line: Item) -> Terms:
        plan, idle_since = self._plan, line.subject.last_accessed
        if plan.basis and not line.subject.measured:
            # The plan didn't know the item's last use, since only measuring finds that. So accept any time
            # that the rule allows.
            rule = plan.basis.rule
            age = max(rule.min_idle, 0 if line.goal else rule.older_than or 0)
            idle_since = max(idle_since, plan.basis.report.now - age)
        return Terms(plan.by_name, plan.borrowed, line.unused_since, idle_since)

    def _require_free_to_go(self, key: str, host: LocalHost) -> None:
        items = self._plan.basis.report.items if self._plan.basis else ()
        for planned in (item for item in items if item.key == key):
            kind = handler_of(planned)
            if (item := kind.find_again(planned, host)) and (reason := kind.judged(item, host).reason):
                raise SparedError(Reason.kept(f"its {item.kind} stays", str(reason)))

    def _describe_rule(self) -> str:
        if self._plan.by_name or not self._plan.basis:
            return "removed by name"
        rule = self._plan.basis.rule
        return ": ".join(filter(None, ("the policy" if rule.is_saved else "a prune", rule.describe())))

    def _log(self, line: Item, began: float, free_bytes: int) -> None:
        item, holder = line.subject, line.workspace
        if line.leftover or item.expense is Expense.GARBAGE:
            return
        names = [(line.entry.url, line.entry.repository)] if line.entry else []
        url, repository = next(iter(zip(holder.urls, holder.repositories) if holder else names), ("", ""))
        record = history.LogRecord(
            time.time(),
            "remove",
            url,
            outcome=history.FAILED if line.failed else history.DONE,
            seconds=time.monotonic() - began,
            error=line.why.detail if line.why and line.failed else "",
            repository=repository or next(iter(item.repositories), ""),
            path=self._plan.path_of(line),
            freed_bytes=line.freed_bytes,
            note=f"{line.kind}, {line.reason}",
            item="" if KINDS[item.kind].in_cache else item.name,
            kind=item.kind,
            rule=self._describe_rule(),
            by_policy=bool(self._plan.basis and self._plan.basis.rule.is_saved),
            free_bytes=free_bytes,
            last_used=float(item.last_accessed),
        )
        history.log_as_ours(self._host.store, record)
        if os.geteuid() == 0 and not KINDS[item.kind].in_cache:
            _log_in_other_users_caches(record, item, self._host)


def _log_in_other_users_caches(record: history.LogRecord, item: DiskItem, host: LocalHost) -> None:
    """Under sudo our cache is root's, but the admin will look for the removal in the history of their own.

    A user learns only of their own items, and of root's and Docker's, which concern everyone.
    """
    item_owner = _owner_of(item.path).uid if item.path else 0
    for store in host.caches[1:]:
        user = _owner_of(store.root)
        if user.uid != 0 and item_owner in (0, user.uid):
            # Jobs can change that cache, so root writes there only with its owner's rights.
            with suppress(OSError, CacheError):
                user.run(partial(_log_in, store, record))


def _log_in(store: Store, record: history.LogRecord) -> list[str]:
    history.log_as_ours(store, record)
    return []


def _owner_of(path: Path) -> JobUser:
    """The user who owns a path, or the nearest folder above it if the path is gone."""
    for folder in (path, *path.parents):
        with suppress(OSError):
            return JobUser.owning(folder.lstat())
    return JobUser.nobody(0)
