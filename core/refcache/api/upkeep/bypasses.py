"""Noticing that the cache is off: jobs pass, but one after another goes without it."""

from __future__ import annotations

from collections import defaultdict
from itertools import islice

from refcache.api.reports.log import read_log
from refcache.base.events import CacheUse
from refcache.base.units import DAY
from refcache.store.directory import Store
from refcache.store.history import FAILED, NOT_KEPT, LogRecord

_SHORTEST_RUN = 3
_LATEST_RECORDS, _OLDEST = 2000, 7 * DAY


def runs_of_bypasses(store: Store) -> list[str]:
    """A sentence for each reason. A repository's run ends as soon as the cache serves or keeps it again."""
    log = read_log(store, repository="", whole_name=False, failed=False, since=_OLDEST, words="")
    served: set[str] = set()
    runs: dict[str, list[str]] = defaultdict(list)
    for record in islice(log, _LATEST_RECORDS):
        # The fetches of `warm` and of a filler name no ref, and say nothing about jobs.
        is_a_jobs = record.action == "checkout" or (record.action == "fetch" and record.ref)
        if record.repository in served or record.outcome == FAILED:
            continue
        if _went_without(record):
            runs[record.note].append(record.repository)
        elif is_a_jobs:
            served.add(record.repository)
    return [_sentence(reason, names) for reason, names in runs.items() if len(names) >= _SHORTEST_RUN]


def _went_without(record: LogRecord) -> bool:
    return record.outcome == CacheUse.BYPASSED or (
        record.outcome == CacheUse.MISS and record.note.startswith(NOT_KEPT)
    )


def _sentence(reason: str, repositories: list[str]) -> str:
    names = list(dict.fromkeys(repositories))
    which = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
    return f"The last {len(repositories)} fetches of {which} went without the cache. {reason}".strip()
