"""Carrying out a plan. It may be minutes old, so each entry is checked again under its locks."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from refcache.base.errors import BusyError, CacheError, InputError, explain
from refcache.base.events import Progress, Work
from refcache.disk.detach import detach
from refcache.disk.leftovers import clear_leftover
from refcache.disk.plan import (
    FAILED,
    USED_SINCE,
    Item,
    Plan,
    SparedError,
    describe_obstacles,
    why_needed,
)
from refcache.disk.survey import lfs_objects
from refcache.disk.workspace_removal import remove_workspace
from refcache.entries.entry import Entry, Kind
from refcache.entries.reader import EntryReader
from refcache.mirrors.lfs import lfs_key
from refcache.store import history, ledger, locks
from refcache.store.borrowers import Borrowers
from refcache.store.config import Borrowed
from refcache.store.directory import Store
from refcache.store.layout import REPO_RECORD, repository_key
from refcache.store.spares import remove_spares
from refcache.system.files import remove
from refcache.system.sizes import measure


def apply_plan(store: Store, plan: Plan, work: Work) -> Plan:
    if plan.root != store.root:
        raise InputError(f"That plan is for the cache {plan.root}, not {store.root}.")
    removed: list[Item] = []
    spared: list[Item] = []
    try:
        for done, item in enumerate(plan.removed):
            work.check()
            work.emit(Progress("", "Removing", done * 100 // len(plan.removed)))
            began = time.monotonic()
            try:
                removed.append(_remove(store, item, plan, work))
                _log(store, removed[-1], began)
                continue
            except SparedError as obstacle:
                reason = str(obstacle)
            except BusyError as error:
                reason = f"in use: {error.message}"
            except (OSError, InputError, CacheError) as error:
                reason = f"{FAILED}: {explain(error)}"
            spared.append(replace(item, freed_bytes=0, reason=reason))
            if spared[-1].failed:
                _log(store, spared[-1], began)
    finally:
        for item in removed:
            if item.entry and item.kind is Kind.MIRROR:
                with suppress(OSError):  # any that were made since the plan
                    remove_spares(store, repository_key(item.entry.repository))
        if evicted := [item for item in removed if item.entry]:
            size = sum(item.freed_bytes for item in evicted)
            ledger.add_counts(store, work, evictions=len(evicted), evicted_bytes=size)
    shortfall = plan.shortfall
    if spared and not plan.by_name:
        unmet = f"Not all of the plan could be carried out. {describe_obstacles(spared)}"
        shortfall = f"{shortfall} {unmet}" if shortfall else unmet
    return replace(plan, removed=tuple(removed), spared=(*plan.spared, *spared), shortfall=shortfall)


def _log(store: Store, item: Item, began: float) -> None:
    if item.leftover:
        return
    holder = item.workspace
    names = [(item.entry.url, item.entry.repository)] if item.entry else []
    url, repository = next(iter(zip(holder.urls, holder.repositories) if holder else names), ("", ""))
    record = history.LogRecord(
        time.time(),
        "remove",
        url,
        outcome=history.FAILED if item.failed else history.DONE,
        seconds=time.monotonic() - began,
        error=item.reason.removeprefix(f"{FAILED}: ") if item.failed else "",
        repository=repository,
        path=str(store.root / item.name),
        freed_bytes=item.freed_bytes,
        note=f"{item.kind}, {item.reason}",
    )
    history.log_as_ours(store, record)


def _remove(store: Store, item: Item, plan: Plan, work: Work) -> Item:
    if item.leftover:
        return replace(item, freed_bytes=clear_leftover(store, item.leftover, work))
    if item.workspace:
        return remove_workspace(store, item, item.workspace, plan, work)
    assert item.entry
    if item.kind is Kind.LFS:
        return _remove_lfs(store, item, item.entry, work)
    copied = 0
    if plan.borrowed is Borrowed.DETACH:
        # Before the locks, since copying may take long and jobs shouldn't wait for it.
        entry = _recheck(store, item.entry, plan)
        copied = sum(detach(store, entry, borrower, work) for borrower in entry.borrowers)
    with _exclusively(store, item.entry, work):
        entry = _recheck(store, item.entry, plan)
        if plan.borrowed is Borrowed.DETACH and (obstacle := why_needed(entry, Borrowed.KEEP)):
            raise SparedError(obstacle)
        trash = store.discard(entry.path)
        Borrowers(store).forget(entry.name)
        if entry.kind is Kind.MIRROR:
            ledger.record_path(store, entry.name).unlink(missing_ok=True)
        else:
            remove_group_if_empty(store, entry.path.parent.name)
    size = measure(trash)  # nothing, if it was in a lower layer
    remove(trash)
    return replace(
        item, size_bytes=size.allocated or entry.size_bytes, freed_bytes=max(size.freeable - copied, 0)
    )


def _recheck(store: Store, planned: Entry, plan: Plan) -> Entry:
    entry = EntryReader(store).entry(planned.name)
    if entry is None:
        raise SparedError("already gone")
    if obstacle := why_needed(entry, plan.borrowed):
        raise SparedError(obstacle)
    if not plan.by_name and entry.last_accessed > planned.last_accessed + 0.001:
        raise SparedError(USED_SINCE)
    return entry


@contextmanager
def _exclusively(store: Store, entry: Entry, work: Work) -> Iterator[None]:
    with ExitStack() as stack:
        key = entry.name.partition("/")[0]
        if entry.kind is Kind.MIRROR:
            key = repository_key(entry.repository)
            for writer in (key, lfs_key(key)):
                path = locks.lock_path(store, writer, "write")
                stack.enter_context(
                    locks.hold(store, path, work, timeout=locks.BRIEFLY, holder=lambda: "a fetch")
                )
        stack.enter_context(locks.alone(store, key, work))
        yield


def remove_group_if_empty(store: Store, group: str) -> None:
    """Needs the group's use lock, alone."""
    with suppress(OSError):
        if os.listdir(store.root / group) == [REPO_RECORD]:
            remove(store.discard(store.root / group))


def _remove_lfs(store: Store, item: Item, planned: Entry, work: Work) -> Item:
    size = freed = 0
    with _exclusively(store, planned, work):
        entry = EntryReader(store).entry(planned.name)
        if obstacle := why_needed(entry, Borrowed.FORCE) if entry else "already gone":
            raise SparedError(obstacle)
        for path, found in lfs_objects(str(planned.path)).items():
            if found.last_used <= (item.unused_since or 0):
                os.unlink(path)
                size += found.size
                freed += 0 if found.linked else found.size
                with suppress(OSError):
                    os.rmdir(os.path.dirname(path))
                    os.rmdir(os.path.dirname(os.path.dirname(path)))
    EntryReader(store).measure(planned)
    return replace(item, size_bytes=size, freed_bytes=freed)
