"""One round of upkeep: enforce the policy, record the disks' sizes, and repack mirrors that are due.

The watcher runs each round as a process of its own. That starts at `main`, and reports in lines of JSON.
"""

from __future__ import annotations

import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from refcache.api.upkeep.after_job import maintain_mirrors, release_borrower
from refcache.base.errors import explain_fault
from refcache.base.events import Event, Level, Message, Work
from refcache.base.system.mounts import MountTable
from refcache.base.units import DAY, HOUR, format_size
from refcache.disk.enforcing import Occasion, enforce_policy
from refcache.disk.host import LocalHost
from refcache.disk.other_files import with_other_files
from refcache.disk.plan import Plan
from refcache.disk.survey import measure_items, take_report
from refcache.disk.trend import record_sample, trend_file
from refcache.disk.workspaces.directories import forget_stale_records
from refcache.store.directory import Store
from refcache.store.entries.reader import EntryReader
from refcache.store.workspace_leases import RELEASED


class Round(NamedTuple):
    """What a round of upkeep did."""

    pruned: Plan | None  # None if another process was enforcing the policy
    ended_jobs: tuple[str, ...]  # jobs whose worker had died while they still held a lease


def make_room(store: Store, work: Work, *, in_a_hurry: bool = False) -> Round:
    """The first half of a round. `in_a_hurry` is for a disk that is filling now."""
    store.require_valid_settings()
    for agent in LocalHost(store, work).agents:
        agent.prepare_for_a_full_disk()
    pruned = enforce_policy(store, work, Occasion.DISK_IS_FILLING if in_a_hurry else Occasion.UPKEEP)
    return Round(pruned, end_dead_leases(store, work))


def tidy_up(store: Store, work: Work, *, record_every: float = 0) -> None:
    """The second half of a round, which is not urgent: record the disks' sizes, and repack mirrors."""
    if not store.keeps_records:
        return
    forget_stale_records(store)
    if _age_of_trend(store) >= record_every:
        host = LocalHost(store, work)
        report = take_report(host)
        changed = [item for item in report.items if not item.measured]
        report = report.with_items(measure_items(changed, host))
        # Measuring other files walks the whole disk, so we repeat it only for disks measured before.
        record_sample(store, with_other_files(report, host, DAY, only_known=True))
    # A mirror that nobody has used has not changed, so it needs no repack.
    entries = EntryReader(store).scan(measure_missing=False)
    maintain_mirrors(store, (entry for entry in entries if time.time() - entry.last_accessed < DAY), work)


def end_dead_leases(store: Store, work: Work) -> tuple[str, ...]:
    """Release the leases of jobs whose worker has died, and return those jobs' names.

    Our own prune ignores such leases anyway. But releasing them also tells earlier releases, and removes the
    jobs' logins.
    """
    if not store.keeps_records:
        return ()
    host, jobs = LocalHost(store, work), []
    for record in host.activity.dead_leases:
        with suppress(OSError):
            # Skip a file that a new job has rewritten since we read it.
            if record.file.lstat().st_mtime == record.time:
                record.file.rename(record.file.with_suffix(RELEASED))
                jobs.append(record.job or "a job")
    for entry in EntryReader(store).scan(measure_missing=False):
        for borrower in filter(host.is_dead_lease, entry.borrowers):
            # If a new job runs in the workspace, the logins there may be its own.
            if not host.again().activity.job_around(borrower.workspace):
                with suppress(OSError):
                    release_borrower(store, borrower)
    return tuple(dict.fromkeys(jobs))


def _age_of_trend(store: Store) -> float:
    with suppress(OSError):
        return abs(time.time() - trend_file(store).lstat().st_mtime)
    return HOUR


def main(cache_dir: str, urgency: str) -> None:
    def hear(event: Event) -> None:
        if isinstance(event, Message) and event.level is Level.WARNING:
            _send(say=event.text)

    store, work = Store(Path(cache_dir)), Work(hear)
    if not (store.home.is_dir() or store.settings.has_policy):
        _send(say=f"The cache {store.root} is gone, so there is no policy until it comes back.")
        return
    try:
        store.check_format()
        _serve_containers(store, work)
        _tell(make_room(store, work, in_a_hurry=urgency == "urgent"))
        if urgency == "regular":
            os.nice(10)
            tidy_up(store, work, record_every=HOUR)
    except Exception as error:
        _send(say=f"A round failed. {explain_fault(error, 'a round of the watcher', store.root)}")


def _serve_containers(store: Store, work: Work) -> None:
    for agent in LocalHost(store, work).agents:
        if (folder := agent.container_folder) and agent.cache_dir == store.root:
            from refcache.intercept.containers.lasting import keep_served

            keep_served(folder, store.root)


def _tell(result: Round) -> None:
    for job in result.ended_jobs:
        _send(say=f"The worker of {job} is gone, so its lease has ended.")
    if not (plan := result.pruned):
        return
    for line in plan.removed:
        freed = format_size(line.freed_bytes)
        _send(
            say=f"Removed {line.subject.kind} {line.subject.name}, {line.reason}. That freed {freed}.",
            always=True,
        )
    report = plan.basis.report if plan.basis else None
    if report:
        for problem in report.problems:
            _send(say=problem)
    mounts = MountTable.ours()
    # Asking a network disk for its free space can hang, so only the regular rounds do that.
    with_items = {item.disk for item in report.items} if report else set()
    local = [disk for disk in with_items if not ((found := mounts.holding(disk)) and found.is_on_the_network)]
    _send(disks=local, freed=[line.subject.disk for line in plan.removed if line.freed_bytes])


def _send(**message: object) -> None:
    print(json.dumps(message), flush=True)
