"""The policy, which is the rule that is saved in the settings: saving it, and planning what it would take."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.events import Work
from refcache.base.text import count
from refcache.base.units import format_age, format_exact_size, format_size
from refcache.disk.disks import Disk
from refcache.disk.goals import fullest_disk, goals_of
from refcache.disk.host import LocalHost
from refcache.disk.kinds import KINDS
from refcache.disk.plan import Basis, Plan
from refcache.disk.report import DiskReport
from refcache.disk.rule import ALL, Rule
from refcache.disk.survey import measured_plan
from refcache.disk.workspaces.lease_records import read_lease_records
from refcache.store.config import Borrowed, FreeSpace, Settings
from refcache.store.config_editing import save_settings
from refcache.store.directory import Store

USUAL_FLOOR = FreeSpace(20, is_percent=True)


def check_kinds(names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names, or raise InputError if `--include` doesn't accept one."""
    allowed = [name for name, kind in KINDS.items() if kind.by_rule and not (kind.in_cache or kind.tidies_up)]
    for name in names:
        if name in KINDS and not KINDS[name].by_rule:
            raise InputError(
                f"A prune never removes the kind {name}, since jobs can't make it again.",
                "Remove one with `refcache remove --item NAME`.",
            )
        if name != ALL and name not in KINDS:
            raise InputError(f"'{name[:80]}' is not a kind.", f"Give {ALL}, or some of {', '.join(allowed)}.")
    return names


def save_policy(store: Store, rule: Rule) -> None:
    changes = {
        "max-age": None if rule.older_than is None else format_age(rule.older_than),
        "max-size": None if rule.max_size is None else format_exact_size(rule.max_size),
        "min-free": None if rule.min_free is None else str(rule.min_free),
        "borrowed": None if rule.borrowed == Borrowed.KEEP else str(rule.borrowed),
        "workspaces": "true" if rule.workspaces and "workspace" not in rule.exclude else None,
        "include": ",".join(_kinds_to_save(rule)) or None,
    }
    save_settings(store, changes)


def _kinds_to_save(rule: Rule) -> tuple[str, ...]:
    if not rule.exclude:
        return check_kinds(rule.include)
    rule = replace(rule, workspaces=False)
    return tuple(name for name, kind in KINDS.items() if rule.needs_to_name(kind, KINDS))


def ready_rule(report: DiskReport, settings: Settings) -> Rule:
    """Return the rule to offer for a full disk.

    The rule restores the disk's floor. If the floor is met or not set, it asks for 20% of the disk to be
    free.
    """
    rule = Rule(min_free=settings.min_free or USUAL_FLOOR, include=(ALL,))
    disk = fullest_disk(report, rule)
    if settings.min_free and not disk.is_below(settings.min_free):
        rule = replace(rule, min_free=USUAL_FLOOR)
    return replace(rule, disk=disk.path)


def what_holds(report: DiskReport, disk: Disk) -> str:
    sizes = report.bytes_by_group(disk) + Counter({"Other files": report.other_bytes(disk)})
    parts = ", ".join(f"{group} {format_size(size)}" for group, size in sizes.most_common())
    unknown = sum(item.disk == disk.path and not (item.measured or item.size_bytes) for item in report.items)
    unmeasured = f" Other files includes {count(unknown, 'item')} of unknown size." if unknown else ""
    return f"What fills {disk.path}: {parts}.{unmeasured}"


def plan_policy(report: DiskReport, host: LocalHost) -> Plan:
    rule = Rule.of(host.settings)
    return measured_plan(Basis(report, rule, goals_of(report, rule)), host)


def note_job_end(store: Store, work: Work, workspace: Path) -> None:
    """Let each kind record what the job used, before the policy runs."""
    host = LocalHost(store, work)
    records = (r for r in read_lease_records(store)[0] if r.leased and r.root.is_relative_to(workspace))
    started = min((record.time for record in records), default=None)
    if not started:
        return
    for kind in KINDS.values():
        with suppress(OSError):
            kind.note_job_end(host, started)
