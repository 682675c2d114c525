"""The history of each disk's usage, which shows what grew and when a disk will be full.

The history is optional. A cache that is full or read-only records none, and a damaged line is skipped.
"""

from __future__ import annotations

import json
import os
import time
import zlib
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from heapq import nlargest
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

from refcache.base.system.files import read_small
from refcache.base.units import DAY, HOUR, MINUTE
from refcache.disk.disks import Disk
from refcache.disk.report import DiskReport
from refcache.store.directory import Store
from refcache.store.watchers import file_for_this_machine

_LARGEST_ITEMS = 120
_NONE: Mapping[str, Any] = {}
_MOST_BYTES, _MOST_BYTES_FROM_JOBS = 900_000, 64_000
_SHORTEST_GAP = 10 * MINUTE
# Each pair is (age, interval). Among the samples up to that age, one is kept per interval.
_SPANS = (
    (HOUR, _SHORTEST_GAP),
    (2 * DAY, HOUR),
    (14 * DAY, 6 * HOUR),
    (60 * DAY, DAY),
    (730 * DAY, 14 * DAY),
)
# Take every pair of samples. Use is clearly rising if, in at least this share of pairs, the later sample is
# higher.
_CLEARLY = 0.8
_FEWEST_POINTS, _SHORTEST_RISE, _FARTHEST_FORECAST = 4, 3 * HOUR, 365 * DAY


class Sample(NamedTuple):
    """The disks' usage at one moment, in bytes. A sample taken at the end of a job has only `used`."""

    time: int
    used: dict[str, int]  # by disk
    kinds: Mapping[str, dict[str, int]] = _NONE  # by disk, and then by kind
    largest: Mapping[str, int] = _NONE  # items, by their `_tag`
    others: Mapping[str, int] = _NONE  # the other files that were listed one by one, by their `_tag`


@dataclass(frozen=True)
class Growth:
    """Bytes gained since an earlier sample. Whatever was not recorded then is missing."""

    disks: Mapping[str, int] = field(default_factory=dict)  # by path
    items: Mapping[str, int] = field(default_factory=dict)  # by key, other files too
    items_since: float = 0  # the time of the sample that `items` is compared with


class Trend:
    def __init__(self, samples: Sequence[Sample] = ()) -> None:
        """`samples` are oldest first."""
        self._measured = [sample for sample in samples if sample.kinds]
        self._used: dict[str, list[tuple[int, int]]] = {}
        for sample in samples:
            for path, used in sample.used.items():
                self._used.setdefault(path, []).append((sample.time, used))

    def seconds_known(self, disk: str, now: float) -> float:
        """How far back the record of this disk goes."""
        return max(now - self._used[disk][0][0], 0) if disk in self._used else 0

    def disk_sizes(self, disk: str, start: float, end: float, steps: int) -> list[int | None]:
        """The bytes used at evenly spaced moments from `start` until just before `end`."""
        return _resampled(self._used.get(disk, []), start, end, steps)

    def item_sizes(self, key: str, start: float, end: float, steps: int) -> list[int | None]:
        tag = _tag(key)
        sizes = ((sample.time, sample.largest.get(tag, sample.others.get(tag))) for sample in self._measured)
        return _resampled([(moment, size) for moment, size in sizes if size is not None], start, end, steps)

    def full_in(self, disk: Disk, now: float) -> int | None:
        """Return the seconds until the disk is full, or None if its use is not rising.

        The rate is that of the last week, or of the last day if the week shows no clear rise.
        """
        for window in (7 * DAY, DAY):
            recent = (point for point in self._used.get(disk.path, ()) if now - window <= point[0] < now)
            # Keep one point for each 28th of the window, so that a busy hour doesn't outweigh the quiet days.
            points = list({int(moment // (window / 28)): (moment, used) for moment, used in recent}.values())
            if rate := _rate_of_rise([*points, (now, disk.used_bytes)]):
                seconds = int(disk.free_bytes / rate)
                return seconds if seconds <= _FARTHEST_FORECAST else None
        return None

    def growth(self, report: DiskReport, since: float) -> Growth:
        """Compare the report with the latest samples that were taken at or before `since`."""
        disks = {}
        for disk in report.disks:
            if (used := _value_at(self._used.get(disk.path, []), since)) is not None:
                disks[disk.path] = disk.used_bytes - used
        then = next((sample for sample in reversed(self._measured) if sample.time <= since), None)
        return Growth(disks, _growth_of_items(report, then), then.time) if then else Growth(disks)


def _growth_of_items(report: DiskReport, then: Sample) -> dict[str, int]:
    # An item that is not among the largest was no larger than the smallest of them.
    at_most = min(then.largest.values()) if len(then.largest) >= _LARGEST_ITEMS else 0
    grew = {}
    for item in report.items:
        if item.disk not in then.kinds or not (item.measured or item.size_bytes):
            continue
        # A slow kind may be missing from that sample only because Docker didn't answer.
        was_listed = item.kind in then.kinds[item.disk] or not report.kinds[item.kind].slow
        if (size := then.largest.get(_tag(item.key))) is not None:
            grew[item.key] = item.own_bytes - size
        elif was_listed and item.own_bytes > 2 * at_most:
            grew[item.key] = item.own_bytes - at_most
    for disk in report.disks:
        if disk.path in then.kinds and disk.path in then.used:
            known = [
                item for item in report.others if item.disk == disk.path and _tag(item.key) in then.others
            ]
            named = {item.key: item.size_bytes - then.others[_tag(item.key)] for item in known}
            other_then = max(then.used[disk.path] - sum(then.kinds[disk.path].values()), 0)
            grew |= named
            grew[disk.key_of_the_rest] = report.other_bytes(disk) - other_then - sum(named.values())
    return grew


def _rate_of_rise(points: Sequence[tuple[float, int]]) -> float | None:
    """Bytes a second: the median slope between any two points, which one prune or job can't skew."""
    if len(points) < _FEWEST_POINTS or points[-1][0] - points[0][0] < _SHORTEST_RISE:
        return None
    pairs = combinations(points, 2)
    slopes = sorted(
        (after - before) / (end - start) for (start, before), (end, after) in pairs if end > start
    )
    rising = sum(slope > 0 for slope in slopes)
    return slopes[len(slopes) // 2] if slopes and rising >= _CLEARLY * len(slopes) else None


def _value_at(points: Sequence[tuple[int, int]], moment: float) -> int | None:
    place = bisect_right(points, (moment, float("inf")))
    return points[place - 1][1] if place else None


def _resampled(points: Sequence[tuple[int, int]], start: float, end: float, steps: int) -> list[int | None]:
    # Add a second, because sample times are whole seconds and the first moment must not fall just before the
    # first sample.
    return [_value_at(points, start + 1 + (end - start) * step / steps) for step in range(steps)]


def _tag(key: str) -> str:
    """A short stand-in for a key. Keys are long paths, and each sample has many."""
    return f"{zlib.crc32(key.encode(errors='replace')):x}"


def trend_file(store: Store) -> Path:
    return file_for_this_machine(store.home, "trend-{machine}.jsonl")


def _file_of_jobs(store: Store) -> Path:
    """Return the file of the samples that jobs take.

    It is separate so that a job only has to append a line, and never reads the trend.
    """
    return file_for_this_machine(store.home, "trend-of-jobs-{machine}.jsonl")


def read_trend(store: Store) -> Trend:
    return Trend(sorted([*read_samples(store), *_read(_file_of_jobs(store))], key=lambda sample: sample.time))


def read_samples(store: Store) -> list[Sample]:
    """Return the samples that include the items' sizes, oldest first."""
    return _read(trend_file(store))


def _read(file: Path) -> list[Sample]:
    samples = []
    for line in read_small(file).splitlines():
        with suppress(ValueError, TypeError, AttributeError, RecursionError):
            fields = json.loads(line)
            sample = Sample(**{name: fields[name] for name in Sample._fields if name in fields})
            tables = (sample.used, sample.largest, sample.others, *sample.kinds.values())
            numbers = (sample.time, *(number for table in tables for number in table.values()))
            if all(type(number) is int and 0 <= number < 2**63 for number in numbers):
                samples.append(sample)
    return sorted(samples, key=lambda sample: sample.time)


def record_if_due(store: Store, report: DiskReport) -> None:
    """Record a sample from a fresh report, unless the last sample is recent.

    An incomplete report is not recorded, because its missing items would look new later.
    """
    if report.is_complete and _seconds_since_change(trend_file(store)) >= _SHORTEST_GAP:
        record_sample(store, report)


def record_sample(store: Store, report: DiskReport) -> None:
    if store.keeps_records:
        latest = sample_of(report)
        write_samples(store, [*_thinned(read_samples(store), latest.time), latest])


def write_samples(store: Store, samples: Sequence[Sample]) -> None:
    _write(store, trend_file(store), samples, _MOST_BYTES)


def sample_of(report: DiskReport) -> Sample:
    largest = nlargest(_LARGEST_ITEMS, report.items, key=lambda item: item.own_bytes)
    return Sample(
        int(report.now),
        {disk.path: disk.used_bytes for disk in report.disks},
        {disk.path: dict(report.bytes_by_kind(disk)) for disk in report.disks},
        {_tag(item.key): max(item.own_bytes, 0) for item in largest},
        {_tag(item.key): item.size_bytes for item in report.others},
    )


def record_use(store: Store, disks: Iterable[Disk]) -> None:
    """At the end of a job, append one short line with the disks' usage, at most every ten minutes."""
    file = _file_of_jobs(store)
    if not store.keeps_records or _seconds_since_change(file) < _SHORTEST_GAP:
        return
    latest = Sample(int(time.time()), {disk.path: disk.used_bytes for disk in disks})
    with suppress(OSError):
        descriptor = os.open(file, os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW | os.O_NONBLOCK)
        with open(descriptor, "ab") as opened:
            status = os.fstat(descriptor)
            if status.st_nlink == 1 and status.st_size < _MOST_BYTES_FROM_JOBS:
                opened.write(_line(latest))
                return
    _write(store, file, [*_thinned(_read(file), latest.time), latest], _MOST_BYTES_FROM_JOBS // 2)


def _seconds_since_change(file: Path) -> float:
    with suppress(OSError):
        return abs(time.time() - file.lstat().st_mtime)
    return float("inf")


def _line(sample: Sample) -> bytes:
    """Encode a sample. The newline comes first, so that it also ends a line that a full disk cut short."""
    fields = {name: value for name, value in sample._asdict().items() if value or name == "used"}
    return b"\n" + json.dumps(fields, separators=(",", ":")).encode()


def _write(store: Store, file: Path, samples: Sequence[Sample], most_bytes: int) -> None:
    lines = list(map(_line, samples))
    while sum(map(len, lines)) > most_bytes:
        del lines[0]
    with suppress(OSError):
        store.write(file, b"".join(lines))


def _thinned(samples: list[Sample], now: int) -> list[Sample]:
    first_in_span: dict[tuple[float, float], Sample] = {}
    for sample in samples:
        span = next((span for age, span in _SPANS if 0 <= now - sample.time <= age), None)
        if span:
            first_in_span.setdefault((span, sample.time // span), sample)
    return list(first_in_span.values())
