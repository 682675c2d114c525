"""What points into each item, and would break without it.

The search runs once for a report or a plan. The pointers that it finds are recorded. Otherwise an old item
that has to stay would cause a new search after every job.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from refcache.base.reasons import Reason
from refcache.base.system.files import as_list, read_record
from refcache.base.system.mounts import Mount, upwards
from refcache.base.system.pointer_search import Area, Form, Pointer, PointerSearch
from refcache.base.text import count, printable
from refcache.disk.host import LocalHost
from refcache.disk.item import DiskItem, Need
from refcache.disk.kinds import KINDS, handler_of
from refcache.disk.plan import Plan
from refcache.disk.report import DiskReport

MOST_SECONDS = 5
_MOST_REMEMBERED = 1000
_SEARCH = "The search for what needs each item"
_IN_EACH_HOME = {
    ".cache": Area.CACHE,
    ".local/state": Area.CACHE,
    "Library/Caches": Area.CACHE,
    # A link among a container's files refers to a path inside that container.
    ".local/share/docker": Area.SKIPPED,
    ".local/share/containers": Area.SKIPPED,
}


def may_be_needed(items: Iterable[DiskItem]) -> bool:
    return any(handler_of(item).may_be_pointed_into and not item.reason for item in items)


def with_needs(items: Iterable[DiskItem], host: LocalHost, *, everywhere: bool = True) -> list[DiskItem]:
    """Return the items with `needed_by` filled in.

    Without `everywhere`, no folders are searched: only the agents' variables and the pointers that earlier
    searches found are read.
    """
    items = list(items)
    if not may_be_needed(items):
        return items
    by_path = {str(item.path): item for item in items if handler_of(item).may_be_pointed_into}

    def item_at(path: str) -> DiskItem | None:
        return next((by_path[folder] for folder in upwards(path) if folder in by_path), None)

    search = PointerSearch(_other_network_disks(host), is_timed=lambda path: bool(item_at(path)))
    remembered = list(_remembered(search, host))
    found = (*_variables(search, host), *remembered, *(_search(search, host) if everywhere else ()))
    needs: dict[str, dict[str | None, Need]] = {}
    # Also keep the recorded pointers into kinds that this report leaves out.
    worth_keeping = [pointer for pointer in remembered if not item_at(pointer.target)]
    for pointer in found:
        if not (item := item_at(pointer.target)) or (holder := item_at(pointer.source)) is item:
            continue
        goes_along = holder and not holder.reason and handler_of(holder).holds(holder, pointer.source, host)
        key = holder.key if holder and goes_along else None
        if key in needs.get(item.key, ()) or not os.path.lexists(pointer.target):
            continue
        if handler_of(item).is_needed_by(item, pointer, host):
            reason = Reason.kept("something installed needs it", printable(pointer.source), by_name=True)
            is_file = pointer.form is not Form.VARIABLE
            needs.setdefault(item.key, {})[key] = Need(reason, pointer.source if is_file else None, key)
            worth_keeping += [pointer] if is_file else []
    if everywhere:
        _note_gaps(search, host)
        _remember(worth_keeping, host)
    return [_needed(item, needs[item.key]) if item.key in needs else item for item in items]


def searched(report: DiskReport, host: LocalHost, *, everywhere: bool = True) -> DiskReport:
    items = tuple(with_needs(report.items, host, everywhere=everywhere))
    problems = tuple(dict.fromkeys((*report.problems, *host.problems)))
    return replace(report, items=items, problems=problems, searched=everywhere)


def with_search_done(plan: Plan, host: LocalHost) -> Plan:
    """Do the search for a plan whose report had none.

    Applying the plan then spares the items that are needed.
    """
    subjects = [line.subject for line in plan.removed]
    if plan.by_name or (plan.basis and plan.basis.report.searched) or not may_be_needed(subjects):
        return plan
    basis = plan.basis and plan.basis._replace(report=searched(plan.basis.report, host))
    items = basis.report.items if basis else with_needs(subjects, host)
    needs = {item.key: item.needed_by for item in items}
    lines = (
        replace(line, subject=replace(line.subject, needed_by=needs.get(line.subject.key_in_report, ())))
        for line in plan.removed
    )
    return replace(plan, removed=tuple(lines), basis=basis)


def _needed(item: DiskItem, needs: dict[str | None, Need]) -> DiskItem:
    lasting = needs[None].reason if None in needs else None
    return replace(item, needed_by=tuple(needs.values()), reason=item.reason or lasting)


def _named_paths(host: LocalHost) -> Iterator[tuple[str, str, str]]:
    """Yield each absolute path in the agents' variables, as (variable name, agent name, path)."""
    for agent in host.agents:
        for name, value in agent.variables.items():
            if name not in ("PWD", "OLDPWD") and "\0" not in value:
                yield from ((name, agent.name, path) for path in value.split(":") if os.path.isabs(path))


def _variables(search: PointerSearch, host: LocalHost) -> Iterator[Pointer]:
    for name, agent, path in _named_paths(host):
        for target in search.targets(path):
            yield Pointer(f"{name} of {agent}", target, Form.VARIABLE, Area.HOME)


def _homes(host: LocalHost) -> list[str]:
    # The home of a system account may be the whole machine.
    return [home for home in dict.fromkeys(map(os.path.realpath, host.users.values())) if home != "/"]


def _mounts_beside_homes(host: LocalHost) -> list[Mount]:
    above_homes = {folder for home in _homes(host) for folder in upwards(home)} | {"/"}
    return [mount for point, mount in host.mounts.by_point.items() if point not in above_homes]


def _other_network_disks(host: LocalHost) -> list[str]:
    return [mount.point for mount in _mounts_beside_homes(host) if mount.is_on_the_network]


def _search(search: PointerSearch, host: LocalHost) -> Iterator[Pointer]:
    homes = _homes(host)
    # Skip mounts that aren't local disks. A network disk may hang, and the other kinds hold no programs.
    areas = {mount.point: Area.SKIPPED for mount in _mounts_beside_homes(host) if not mount.is_local}
    for home in homes:
        areas |= {os.path.realpath(f"{home}/{name}"): area for name, area in _IN_EACH_HOME.items()}
    for kind in KINDS.values():
        try:
            areas |= {str(path): area for path, area in kind.search_areas(host)}
        except OSError as error:
            search.unread.append(str(error.filename))
    areas |= {str(store.root): Area.SKIPPED for store in host.caches}
    areas = {path: area if host.may_look_at(path) else Area.SKIPPED for path, area in areas.items()}
    on_path = {os.path.realpath(path) for name, _, path in _named_paths(host) if name == "PATH"}
    programs = set(filter(host.may_look_at, on_path))
    return search.everywhere(areas, homes, programs, host.may_look_at, host.work, MOST_SECONDS)


def search_gaps(host: LocalHost) -> list[str]:
    """Return a warning for each way in which the search for pointers was incomplete."""
    return list(host.memo.get(search_gaps, ()))


def _note_gaps(search: PointerSearch, host: LocalHost) -> None:
    gaps = []
    if search.cut_short_at:
        gaps.append(
            f"{_SEARCH} stopped after {MOST_SECONDS} s, at {search.cut_short_at}."
            " Pin any item that something in a deeper folder needs."
        )
    if unread := list(dict.fromkeys(search.unread)):
        more = f" and {count(len(unread) - 1, 'other path')}" if len(unread) > 1 else ""
        gaps.append(f"{_SEARCH} can't read {unread[0]}{more}. Pin any item that something there needs.")
    host.memo[search_gaps] = gaps
    for gap in gaps:
        host.note(gap)


def _record_file(host: LocalHost) -> Path:
    # Each user has a record of their own, since they can read different files.
    return host.store.home / f"pointers-{os.geteuid()}.json"


def _remembered(search: PointerSearch, host: LocalHost) -> Iterator[Pointer]:
    """The pointers that earlier searches found.

    Only their files are recorded, and each is read again, so none is out of date.
    """
    rows = read_record(_record_file(host)).get("sources")
    for row in as_list(rows)[:_MOST_REMEMBERED]:
        with suppress(TypeError, ValueError):
            source, form, area = row
            if isinstance(source, str) and os.path.isabs(source) and host.may_look_at(source):
                homes = sorted(_homes(host), key=lambda home: not source.startswith(f"{home}/"))
                yield from search.read(source, Form(form), Area(area), homes[0] if homes else "")


def _remember(pointers: Iterable[Pointer], host: LocalHost) -> None:
    file = _record_file(host)
    sources = sorted({(pointer.source, pointer.form.value, pointer.area.value) for pointer in pointers})
    rows = [list(source) for source in sources[:_MOST_REMEMBERED]]
    with suppress(OSError):
        if host.store.keeps_records and rows != read_record(file).get("sources", []):
            host.store.write_record(file, {"sources": rows})
