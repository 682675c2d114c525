"""Carrying out the saved policy, without making a job pay for measuring."""

from __future__ import annotations

from dataclasses import replace

from refcache.base.events import Work
from refcache.disk.plan import Item, Plan, Rule
from refcache.disk.planner import plan_prune
from refcache.disk.removal import apply_plan
from refcache.disk.survey import take_survey
from refcache.disk.workspaces.reader import WorkspaceReader
from refcache.entries.reader import EntryReader
from refcache.store.directory import Store


def enforce(store: Store, work: Work) -> Plan:
    """Where a workspace's size is not known, it goes and the disk is looked at again."""
    rule = Rule.of(store.settings)
    workspaces = WorkspaceReader(store) if rule.workspaces and not rule.is_empty else None
    removed: list[Item] = []
    stayed: dict[str, Item] = {}
    size_before = None
    while True:
        plan = plan_prune(take_survey(store, EntryReader(store), workspaces), rule, keep=stayed)
        size_before = plan.cache_bytes if size_before is None else size_before
        result = apply_plan(store, plan, work)
        removed += result.removed
        stayed |= {item.name: item for item in result.spared[len(plan.spared) :]}
        if not plan.provisional:
            spared = {**{item.name: item for item in result.spared}, **stayed}
            return replace(
                result, removed=tuple(removed), spared=tuple(spared.values()), cache_bytes=size_before
            )
