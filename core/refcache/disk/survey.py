"""Asking every kind for its items, and measuring those whose size is not known."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from refcache.base.errors import CancelledError, InputError, RefcacheError, explain, surviving_faults
from refcache.base.events import POLL_SECONDS, Progress
from refcache.base.parallel import Background
from refcache.base.reasons import Reason
from refcache.disk.disks import read_disks
from refcache.disk.goals import goals_of
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem
from refcache.disk.kind import ItemKind
from refcache.disk.kinds import KINDS, all_sources, handler_of, ignored_kinds
from refcache.disk.plan import Basis, Plan
from refcache.disk.planner import plan_from
from refcache.disk.pointers import may_be_needed, searched, with_needs
from refcache.disk.report import DiskReport
from refcache.disk.rule import Rule


def take_report(
    host: LocalHost,
    wanted: Callable[[ItemKind], bool] = lambda kind: True,
    on_partial: Callable[[DiskReport], object] | None = None,
    *,
    search: bool = False,
    patience: float | None = None,
) -> DiskReport:
    """Ask each kind for its items. Nothing is measured.

    `on_partial` first gets the report without the slow kinds, if those take longer. After `patience` seconds
    they are left out. With `search`, each item says what points into it.
    """
    for problem in ignored_kinds(host.settings.include):
        host.note(problem)
    around = {kind.inside for kind in all_sources() if wanted(kind)}
    kinds = [kind for kind in all_sources() if wanted(kind) or kind.name in around]
    began = time.monotonic()
    slow: list[DiskItem] = []

    def find_slow_kinds() -> None:
        with surviving_faults("the search for items", host.store.root):
            _find_into(slow, [kind for kind in kinds if kind.slow], host)

    thread = Background(find_slow_kinds)
    quick: list[DiskItem] = []
    _find_into(quick, [kind for kind in kinds if not kind.slow], host)
    if search:
        quick = with_needs(quick, host)
    if on_partial and thread.is_alive():
        on_partial(replace(_report(quick, host), searched=search))
    while thread.is_alive():
        if patience is not None and time.monotonic() - began > patience:
            late = ", ".join(dict.fromkeys(kind.group for kind in kinds if kind.slow))
            host.note(f"{late} was slow to answer, so its items are left out for now.")
            return replace(_report(quick, host), searched=search, is_partial=True)
        thread.join(POLL_SECONDS)
        host.work.check()
    host.work.check()
    report = _report([*quick, *slow], host)
    return replace(
        report,
        searched=search,
        items_found=len(report.items) if len(kinds) == len(list(all_sources())) else -1,
    )


def _find_into(items: list[DiskItem], kinds: Iterable[ItemKind], host: LocalHost) -> None:
    for kind in kinds:
        try:
            items += [kind.judged(_marked(item, kind, host), host) for item in kind.find(host)]
        except CancelledError:
            return
        except (OSError, RefcacheError) as error:
            if kind.in_cache:
                raise
            host.note(f"{kind.plural} are left out. {explain(error)}")


def _marked(item: DiskItem, kind: ItemKind, host: LocalHost) -> DiskItem:
    if kind.in_cache:
        return item
    agent = "" if host.settings.all_agents else kind.awaits_setup(item, host)
    source = None if KINDS.get(kind.name) is kind else kind
    return replace(item, awaits_setup=agent, source=source) if agent or source else item


def _report(items: Sequence[DiskItem], host: LocalHost) -> DiskReport:
    disks = {disk.path: disk for disk in read_disks([*host.disks, *{item.disk for item in items}])}
    unique = {item.key: item for item in items if item.disk in disks}
    return DiskReport(
        host.store.root,
        host.cache_disk,
        tuple(disks.values()),
        tuple(unique.values()),
        KINDS,
        host.now,
        tuple(host.problems),
    )


def measure_item(item: DiskItem, host: LocalHost) -> DiskItem:
    kind = handler_of(item)
    try:
        return kind.judged(kind.measure(item, host), host)
    except OSError as error:
        return replace(item, measured=True, reason=Reason.kept("can't be measured", explain(error)))


def measure_items(items: Sequence[DiskItem], host: LocalHost) -> list[DiskItem]:
    measured = []
    for done, item in enumerate(items):
        host.work.emit(Progress("", "Measuring", done * 100 // len(items)))
        measured.append(measure_item(item, host))
    return measured


def plan_now(rule: Rule, host: LocalHost) -> Plan:
    report = take_report(host, rule.may_take)
    if rule.disk is not None:
        if not os.path.exists(rule.disk):
            raise InputError(f"There is no {rule.disk}.", "Give a path on the disk, or see `refcache disk`.")
        rule = replace(rule, disk=(path := host.disk_of(os.path.realpath(rule.disk))))
        report = replace(report, disks=read_disks([path, *(disk.path for disk in report.disks)]))
    return measured_plan(Basis(report, rule, goals_of(report, rule)), host)


def measured_plan(basis: Basis, host: LocalHost) -> Plan:
    """A plan whose items are all measured, and which takes nothing that a link or setting needs.

    Only the items that it would take are measured, and the search for pointers runs only if it would take
    any.
    """
    plan = _with_sizes(basis, host)
    for everywhere in (False, True):
        assert plan.basis
        if plan.basis.report.searched or not may_be_needed(line.subject for line in plan.removed):
            break
        report = searched(plan.basis.report, host, everywhere=everywhere)
        plan = _with_sizes(plan.basis._replace(report=report), host)
    return plan


def _with_sizes(basis: Basis, host: LocalHost) -> Plan:
    tried: set[str] = set()
    while True:
        plan = plan_from(basis)
        unknown = {line.subject.key_in_report for line in plan.removed if not line.subject.measured} - tried
        if not unknown:
            return plan
        tried |= unknown
        items = measure_items([item for item in basis.report.items if item.key in unknown], host)
        basis = basis._replace(report=basis.report.with_items(replace(item, measured=True) for item in items))
