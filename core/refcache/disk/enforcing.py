"""Enforcing the saved policy unattended: before and after jobs, and in rounds of upkeep."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from pathlib import Path

from refcache.base.errors import BusyError
from refcache.base.events import Work
from refcache.base.units import HOUR, MINUTE
from refcache.disk.applying import apply_plan
from refcache.disk.disks import Disk, read_disks
from refcache.disk.goals import goals_of
from refcache.disk.host import LocalHost
from refcache.disk.kinds import all_sources, handler_of
from refcache.disk.plan import Basis, Plan
from refcache.disk.pointers import search_gaps
from refcache.disk.policy import plan_policy, what_holds
from refcache.disk.report import DiskReport
from refcache.disk.rule import Rule
from refcache.disk.survey import measured_plan, take_report
from refcache.store import locks
from refcache.store.config import FreeSpace
from refcache.store.directory import Store
from refcache.store.watchers import note_enforcement

_MOST_TURNS = 3
# A job that starts on a full disk waits this long for another process that is making room.
_LONGEST_WAIT = 2 * MINUTE
# While a disk is filling, Docker gets this long to list its items. Then the other kinds go first.
_SLOW_KINDS_SECONDS = 1.0


class Occasion(Enum):
    AFTER_A_JOB = auto()
    UPKEEP = auto()
    DISK_IS_FILLING = auto()


def enforce_policy(store: Store, work: Work, occasion: Occasion) -> Plan | None:
    """Enforce the saved policy, and return what it removed. None if another process is enforcing it."""
    # We create this flag before trying the lock. If another process holds it, that one sees the flag and runs
    # once more for us.
    wanted, result = store.locks / "policy.wanted", None
    with suppress(OSError):
        wanted.touch()
    with suppress(BusyError):
        for _ in range(_MOST_TURNS):
            with locks.for_removal(store, _lock_file(store), work, "a prune", timeout=0):
                wanted.unlink(missing_ok=True)
                result = _joined(result, _enforce(LocalHost(store, work), occasion))
            if not wanted.exists():
                break
    note_enforcement(store)
    return _with_warning(result, work)


def make_room_for_a_job(store: Store, work: Work, workspace: Path) -> Plan | None:
    """Before a job, restore the floor on the job's own disks.

    The rest of the policy runs after the job, so that the job doesn't wait for it.
    """
    deadline = time.monotonic() + _LONGEST_WAIT
    while short := _short_disks_of_job(host := LocalHost(store, work, starting=workspace)):
        with suppress(BusyError), locks.for_removal(store, _lock_file(store), work, "a prune"):
            rule = replace(Rule.of(store.settings), older_than=None, max_size=None)
            report = take_report(host.again(), rule.may_take)
            goals = tuple(goal for goal in goals_of(report, rule) if goal.disk in short)
            result = apply_plan(measured_plan(Basis(report, rule, goals), host), host, replan=True)
            return _with_warning(_explained(result, rule, host), work)
        if time.monotonic() > deadline:
            break
    return None


def _short_disks_of_job(host: LocalHost) -> list[str]:
    floor = host.settings.min_free
    disks = read_disks([host.cache_disk, host.disk_of(host.starting or host.store.root)])
    return [disk.path for disk in disks if floor and disk.is_below(floor)]


def _lock_file(store: Store) -> Path:
    return locks.lock_path(store, "policy", "enforce")


def _with_warning(result: Plan | None, work: Work) -> Plan | None:
    if result and result.shortfall:
        work.warn(result.shortfall)
    return result


def _enforce(host: LocalHost, occasion: Occasion) -> Plan:
    rule = Rule.of(host.settings)
    rule = replace(rule, include=(), workspaces=False) if rule.is_empty else rule
    if occasion is Occasion.DISK_IS_FILLING:
        report = take_report(host, rule.may_take, patience=_SLOW_KINDS_SECONDS)
    else:
        is_short = rule.min_free and any(disk.is_below(rule.min_free) for disk in read_disks(host.disks))
        ask_slow = is_short or _is_time_for_slow_kinds(host, rule)
        report = take_report(host, lambda kind: rule.may_take(kind) and (ask_slow or not kind.slow))
    result = _carry_out(report, rule, host)
    if result.out_of_reach and report.is_partial:
        result = _joined(result, _carry_out(take_report(host.again(), rule.may_take), rule, host))
    if occasion is not Occasion.AFTER_A_JOB:
        if extra := tuple(line for plan in _keep_disks_usable(result, rule, host) for line in plan.removed):
            # Plan again, only to learn how much is still missing and what stays.
            now = plan_policy(_quick_report(rule, host), host)
            result = _joined(
                result, replace(result, removed=extra, spared=now.spared, shortfall=now.shortfall)
            )
        if rule.min_free and not any(d.is_below(rule.min_free) for d in read_disks(result.out_of_reach)):
            result = replace(result, out_of_reach=(), shortfall=None) if result.out_of_reach else result
    return _explained(result, rule, host)


def _carry_out(report: DiskReport, rule: Rule, host: LocalHost) -> Plan:
    return apply_plan(measured_plan(Basis(report, rule, goals_of(report, rule)), host), host, replan=True)


def _keep_disks_usable(result: Plan, policy: Rule, host: LocalHost) -> Iterator[Plan]:
    """Free a little more on disks whose floor is out of reach.

    On such a disk the policy keeps what was used in the last day, since removing it wouldn't meet the floor
    anyway. But if the disk is nearly full, those items are removed too.
    """
    if not (floor := policy.min_free):
        return
    rule = replace(policy, older_than=None, max_size=None, is_policy=False)
    for disk in read_disks(result.out_of_reach):
        if disk.free_bytes < disk.reserve(floor) // 2:
            reserve = replace(rule, min_free=FreeSpace(disk.reserve(floor)), disk=disk.path)
            yield _carry_out(_quick_report(rule, host), reserve, host)
    for disk in read_disks(result.out_of_reach):
        if disk.stops_jobs(floor) and not host.again().jobs:
            yield _take_last_resort(disk, replace(rule, min_idle=0, disk=disk.path), host.again())


def _take_last_resort(disk: Disk, rule: Rule, host: LocalHost) -> Plan:
    """On a disk too full for any job to start, remove the largest workspace of an agent's last
    job, despite `min-idle`.

    That workspace is the likely cause, and no later job could use it anyway.
    """
    report = _quick_report(rule, host)
    idle = (item for item in report.items if item.disk == disk.path and not item.reason)
    candidates = [item for item in idle if handler_of(item).is_last_resort(item, host)]
    measured = [handler_of(item).measure(item, host) for item in candidates]
    largest = {item.key for item in sorted(measured, key=lambda item: item.freeable_bytes)[-1:]}
    others = frozenset(item.key for item in report.items if item.key not in largest)
    plan = measured_plan(Basis(report.with_items(measured), rule, goals_of(report, rule), others), host)
    lines = (replace(line, reason="the disk is too full for a job to start") for line in plan.removed)
    return apply_plan(replace(plan, removed=tuple(lines)), host)


def _quick_report(rule: Rule, host: LocalHost) -> DiskReport:
    return take_report(host.again(), rule.may_take, patience=_SLOW_KINDS_SECONDS)


def _joined(earlier: Plan | None, later: Plan) -> Plan:
    if not earlier:
        return later
    gone = {line.name for line in later.removed}
    spared = tuple(line for line in later.spared if line.name not in gone)
    return replace(
        later, removed=earlier.removed + later.removed, spared=spared, cache_bytes=earlier.cache_bytes
    )


def _explained(result: Plan, rule: Rule, host: LocalHost) -> Plan:
    """The result, with what fills each disk added to its shortfall if a floor is out of reach."""
    for gap in search_gaps(host):
        host.work.warn(gap)
    if not result.out_of_reach:
        return result
    whole = take_report(host.again(), lambda kind: rule.may_take(kind) or not kind.slow, patience=5)
    disks = (disk for disk in whole.disks if disk.path in result.out_of_reach)
    holders = " ".join(what_holds(whole, disk) for disk in disks)
    sentences = (result.shortfall, holders, "See `refcache disk`.")
    return replace(result, shortfall=" ".join(filter(None, sentences)))


def _is_time_for_slow_kinds(host: LocalHost, rule: Rule) -> bool:
    """Whether to list the slow kinds, such as Docker's, although every disk has room.

    Only `max-age` could then remove their items, so once an hour is enough.
    """
    marker = host.store.locks / "policy.slow"
    if not any(kind.slow and rule.may_take(kind) for kind in all_sources()):
        return False
    with suppress(OSError):
        if 0 <= time.time() - marker.stat().st_mtime < min(HOUR, rule.older_than or HOUR):
            return False
    with suppress(OSError):
        host.store.write(marker, b"")
    return True
