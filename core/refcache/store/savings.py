"""The estimate of the downloads that the cache has spared: in all, by day and by repository."""

from __future__ import annotations

import time
from pathlib import Path

from refcache.base.events import Work
from refcache.base.system.files import Record
from refcache.base.units import format_time
from refcache.store import ledger
from refcache.store.directory import Store

_MOST_REPOSITORIES = 1000


def savings_path(store: Store) -> Path:
    return store.home / "savings.json"


def signed_number(value: object) -> int:
    return value if type(value) is int and abs(value) < 2**63 else 0


def amounts(record: Record, key: str) -> dict[str, int]:
    return {name: signed_number(value) for name, value in ledger.section(record, key).items()}


def add_saving(
    store: Store, repository: str, saved_bytes: int, when: float | None = None, *, warmed: bool = False
) -> None:
    day = format_time(when or time.time())[:10]
    with ledger.editing(store, savings_path(store), Work()) as record:
        days, repositories = amounts(record, "days"), amounts(record, "repositories")
        days[day] = days.get(day, 0) + saved_bytes
        repositories[repository[:300]] = repositories.get(repository[:300], 0) + saved_bytes
        largest = sorted(repositories.items(), key=lambda pair: abs(pair[1]))[-_MOST_REPOSITORIES:]
        record["total"] = signed_number(record.get("total")) + saved_bytes
        if warmed:
            record["warmed"] = signed_number(record.get("warmed")) - saved_bytes
        record["days"] = dict(sorted(days.items())[-ledger.DAYS_KEPT :])
        record["repositories"] = dict(largest)
