"""The record of how full this machine's disks were, and with what. It thins with age."""

from __future__ import annotations

import json
from contextlib import suppress
from heapq import nlargest
from pathlib import Path
from typing import NamedTuple

from refcache.base.system.files import MAX_RECORD_BYTES, read_small, whole_number
from refcache.base.units import DAY, HOUR, MINUTE
from refcache.disk.report import DiskReport
from refcache.store.directory import Store
from refcache.store.watchers import file_for_this_machine

_LARGEST_ITEMS = 40
# Up to each age, one sample is kept for each span of time.
_SPANS = ((HOUR, 10 * MINUTE), (2 * DAY, HOUR), (60 * DAY, DAY), (730 * DAY, 14 * DAY))


class Sample(NamedTuple):
    time: int
    used: dict[str, int]  # bytes, by disk
    kinds: dict[str, dict[str, int]]  # bytes, by disk and then by kind
    items: dict[str, int]  # the bytes of the largest, by key


def trend_file(store: Store) -> Path:
    return file_for_this_machine(store.home, "trend-{machine}.jsonl")


def read_samples(store: Store) -> list[Sample]:
    """Oldest first. A damaged line loses only itself."""
    samples = []
    for line in read_small(trend_file(store)).splitlines():
        with suppress(ValueError, TypeError, AttributeError, RecursionError):
            sample = Sample(**json.loads(line))
            tables = (sample.used, sample.items, *sample.kinds.values())
            numbers = (sample.time, *(number for table in tables for number in table.values()))
            if None not in map(whole_number, numbers):
                samples.append(sample)
    return sorted(samples, key=lambda sample: sample.time)


def record_sample(store: Store, report: DiskReport) -> None:
    """It is only a record, so a cache that is full or read-only goes without."""
    if not store.keeps_records:
        return
    largest = nlargest(_LARGEST_ITEMS, report.items, key=lambda item: item.size_bytes)
    latest = Sample(
        int(report.now),
        {disk.path: disk.used_bytes for disk in report.disks},
        {disk.path: dict(report.bytes_by_kind(disk)) for disk in report.disks},
        {item.key: item.size_bytes for item in largest},
    )
    samples = [*_thinned(read_samples(store), latest.time), latest]
    lines = [json.dumps(sample._asdict(), separators=(",", ":")).encode() + b"\n" for sample in samples]
    while sum(map(len, lines)) > MAX_RECORD_BYTES:
        del lines[0]
    with suppress(OSError):
        store.write(trend_file(store), b"".join(lines))


def _thinned(samples: list[Sample], now: int) -> list[Sample]:
    first_in_span: dict[tuple[float, float], Sample] = {}
    for sample in samples:
        span = next((span for age, span in _SPANS if 0 <= now - sample.time <= age), None)
        if span:
            first_in_span.setdefault((span, sample.time // span), sample)
    return list(first_in_span.values())
