"""A round as the watcher runs it: in its own process, which reports in lines of JSON."""

from __future__ import annotations

import json
import os
from pathlib import Path

from refcache.api.upkeep.round import Round, make_room, tidy_up
from refcache.base.errors import explain_fault
from refcache.base.events import Event, Level, Message, Work
from refcache.base.system.mounts import MountTable
from refcache.base.units import HOUR, format_size
from refcache.store.directory import Store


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
        _tell(make_room(store, work, in_a_hurry=urgency == "urgent"))
        if urgency == "regular":
            os.nice(10)
            tidy_up(store, work, record_every=HOUR)
    except Exception as error:
        _send(say=f"A round failed. {explain_fault(error, 'a round of the watcher', store.root)}")


def _tell(result: Round) -> None:
    for job in result.ended_jobs:
        _send(say=f"The worker of {job} is gone, so its lease has ended.")
    if not (plan := result.pruned):
        return
    for line in plan.removed:
        freed = format_size(line.freed_bytes)
        _send(say=f"Removed {line.subject.kind} {line.subject.name}, {line.reason}. That freed {freed}.")
    report = plan.basis.report if plan.basis else None
    for problem in report.problems if report else ():
        _send(say=problem)
    mounts = MountTable.ours()
    # Asking a network disk for its free space can hang, so only the regular rounds do that.
    with_items = {item.disk for item in report.items} if report else set()
    local = [disk for disk in with_items if not ((found := mounts.holding(disk)) and found.is_on_the_network)]
    _send(disks=local, freed=[line.subject.disk for line in plan.removed if line.freed_bytes])


def _send(**message: object) -> None:
    print(json.dumps(message), flush=True)
