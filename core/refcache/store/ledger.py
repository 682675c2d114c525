"""Bookkeeping: each mirror's record, and the counters that outlive entries.

None of it is needed to serve a job, so a write that fails is a warning and never an error.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from refcache.agents.this_job import current_job
from refcache.base.errors import BusyError, CacheError, explain
from refcache.base.events import CacheUse, Work
from refcache.base.system.files import Record, read_record, whole_number
from refcache.base.units import format_time
from refcache.store import locks
from refcache.store.directory import Store

COUNTERS = (
    *(use.value for use in CacheUse),
    "fetched_bytes",
    "evictions",
    "evicted_bytes",
    "failures",
)
DAYS_KEPT = 90
_RECENT_USES = 10
_LOCK_TIMEOUT = 5


def record_path(store: Store, name: str) -> Path:
    """The record of a mirror, or of a repository's folder of snapshots."""
    return store.records / f"{name}.json"


def counters_path(store: Store) -> Path:
    return store.home / "counters.json"


@contextmanager
def editing(store: Store, path: Path, work: Work) -> Iterator[Record]:
    """Change a record, keeping the keys that we don't know."""
    yielded = False
    try:
        # Wait with a new Work: the caller may have been cancelled, and what it did should still be recorded.
        with locks.hold(store, locks.lock_path(store, "records", "edit"), Work(), timeout=_LOCK_TIMEOUT):
            record = read_record(path)
            yielded = True
            yield record
            store.write_record(path, record)
    except (OSError, BusyError) as error:
        work.warn(f"A record was not updated. {explain(error)}")
        if not yielded:
            yield {}


def section(record: Record, key: str) -> Record:
    """The nested object under `key`. If it is missing or garbled, an empty one is put there."""
    if not isinstance(record.get(key), dict):
        record[key] = {}
    found: Record = record[key]
    return found


def add_counts(store: Store, work: Work, **amounts: int) -> None:
    work.tally.downloads.append(amounts.get("fetched_bytes", 0))
    with editing(store, counters_path(store), work) as record:
        days = section(record, "days")
        for bucket in (section(record, "total"), section(days, format_time(time.time())[:10])):
            for name, amount in amounts.items():
                bucket[name] = (whole_number(bucket.get(name)) or 0) + amount
        for day in sorted(days)[:-DAYS_KEPT]:
            del days[day]


def count_failure(store: Store) -> None:
    with suppress(OSError, CacheError):
        if store.check_format() and store.keeps_records:
            add_counts(store, Work(), failures=1)


def note_use(record: Record, use: CacheUse, what: str) -> None:
    now = format_time(time.time())
    record["last_accessed"] = now
    record["hits"] = (whole_number(record.get("hits")) or 0) + (use is CacheUse.HIT)
    earlier = record["recent"] if isinstance(record.get("recent"), list) else []
    record["recent"] = [*earlier, [now, use.value, what[:200], current_job()]][-_RECENT_USES:]
