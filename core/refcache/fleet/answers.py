"""What a host's refcache prints, as records. Nothing in it is trusted to have the right type or size."""

from __future__ import annotations

import json
import math
import re
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from refcache.api.upkeep.outcome import Outcome
from refcache.base.errors import RefcacheError
from refcache.base.events import Event, Level, Message, Progress
from refcache.base.system.files import as_list
from refcache.base.text import printable
from refcache.base.units import DAY, format_time, parse_time
from refcache.disk.plan import FAILED

RECENT_DAYS = 7
_MOST_STARTS = 30
_DEEPEST = 8
_LONGEST_FORECAST = 3650 * DAY
_MOST_KINDS = _MOST_DISKS = 50


@dataclass(frozen=True)
class HostDisk:
    path: str  # empty if the host's release reports only its cache's disk
    used_bytes: int
    free_bytes: int
    sizes: Mapping[str, int]  # by kind
    full_in_seconds: float | None = None  # None unless its use is clearly rising

    @property
    def fullness(self) -> float:
        return self.used_bytes / (self.used_bytes + self.free_bytes or 1)


@dataclass(frozen=True)
class HostStats:
    version: str  # empty for a release that is too old to say
    path: str
    disk_bytes: int
    free_bytes: int
    size_bytes: int
    repositories: int
    damaged: int
    idle_workspace_bytes: int | None  # None from a release that is too old to say
    unmeasured_workspaces: int
    hit_rate: float | None
    recent_failures: int  # in the last RECENT_DAYS
    json: Mapping[str, Any] = field(default_factory=dict, repr=False)  # its `stats --json`
    # Each kind's total and idle bytes. Hosts report them from release 0.3 on.
    kinds: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    # The cache's disk and each disk that has an item. Hosts report them from release 0.3 on.
    disks: tuple[HostDisk, ...] = ()

    @property
    def fullest_disk(self) -> HostDisk:
        sizes = {kind: size for kind, (size, _) in self.kinds.items()}
        of_cache = HostDisk("", max(self.disk_bytes - self.free_bytes, 0), self.free_bytes, sizes)
        return max(self.disks, key=lambda disk: disk.fullness, default=of_cache)

    @property
    def fullness(self) -> float:
        return self.fullest_disk.fullness

    @property
    def full_in_seconds(self) -> float | None:
        """Seconds until the first of the disks is full, or None if none is clearly filling."""
        return min((d.full_in_seconds for d in self.disks if d.full_in_seconds is not None), default=None)


@dataclass(frozen=True)
class HostItem:
    kind: str
    url: str
    path: str
    size_bytes: int
    freed_bytes: int
    reason: str
    name: str = ""  # Hosts report this field and the next two from release 0.3 on.
    last_accessed: float = 0
    disk: str = ""

    @property
    def failed(self) -> bool:
        return self.reason.startswith(FAILED)


@dataclass(frozen=True)
class HostPlan:
    """What a prune would remove on one host, or what it has removed."""

    removed: tuple[HostItem, ...]
    spared: tuple[HostItem, ...]
    shortfall: str
    json: Mapping[str, Any] = field(default_factory=dict, repr=False)  # its `prune --json`

    @property
    def freed_bytes(self) -> int:
        return sum(item.freed_bytes for item in self.removed)


def read_stats(output: bytes) -> HostStats | None:
    found = _find_json(output, lambda value: _has(value, "size_bytes", "disk_bytes", "free_bytes"))
    if found is None:
        return None
    since = format_time(time.time() - (RECENT_DAYS - 1) * DAY)[:10]
    days = found["days"] if isinstance(found.get("days"), dict) else {}
    kinds = found["kinds"] if isinstance(found.get("kinds"), dict) else {}
    rate = found.get("hit_rate")
    return HostStats(
        version=_text(found, "version", 20),
        path=_text(found, "path"),
        disk_bytes=_amount(found, "disk_bytes") or 0,
        free_bytes=_amount(found, "free_bytes") or 0,
        size_bytes=_amount(found, "size_bytes") or 0,
        repositories=_amount(found, "repositories") or 0,
        damaged=_amount(found, "damaged") or 0,
        idle_workspace_bytes=_amount(found, "idle_workspace_bytes"),
        unmeasured_workspaces=_amount(found, "unmeasured_items")
        or _amount(found, "unmeasured_workspaces")
        or 0,
        hit_rate=rate if isinstance(rate, (int, float)) and 0 <= rate <= 1 else None,
        recent_failures=sum(_amount(counts, "failures") or 0 for day, counts in days.items() if day >= since),
        json=found,
        kinds={
            printable(name[:40]): (_amount(sums, "size_bytes") or 0, _amount(sums, "idle_bytes") or 0)
            for name, sums in list(kinds.items())[:_MOST_KINDS]
        },
        disks=tuple(islice(_disks(found), _MOST_DISKS)),
    )


def _disks(stats: Mapping[str, Any]) -> Iterator[HostDisk]:
    """The cache's disk, and the disks that have an item. Others, such as a full /boot, don't concern jobs."""
    for disk in as_list(stats.get("disks")):
        if _has(disk, "used_bytes", "free_bytes"):
            kinds = disk["kinds"] if isinstance(disk.get("kinds"), dict) else {}
            sizes = {printable(name[:40]): _amount(kinds, name) or 0 for name in islice(kinds, _MOST_KINDS)}
            if sizes or disk.get("path") == stats.get("cache_disk"):
                full_in = _amount(disk, "full_in_seconds")
                full_in = full_in if full_in is not None and full_in < _LONGEST_FORECAST else None
                yield HostDisk(_text(disk, "path"), disk["used_bytes"], disk["free_bytes"], sizes, full_in)


def read_plan(output: bytes) -> HostPlan | None:
    found = _find_json(
        output, lambda value: _has(value, "freed_bytes") and isinstance(value.get("removed"), list)
    )
    if found is None:
        return None
    return HostPlan(_items(found["removed"]), _items(found.get("spared")), _text(found, "shortfall"), found)


def _items(items: object) -> tuple[HostItem, ...]:
    return tuple(
        HostItem(
            _text(item, "kind", 20),
            _text(item, "url"),
            _text(item, "path", 4096),
            _amount(item, "size_bytes") or 0,
            _amount(item, "freed_bytes") or 0,
            _text(item, "text") or _text(item, "reason"),
            _text(item, "name"),
            parse_time(_text(item, "last_accessed", 40)) or 0,
            _text(item, "disk"),
        )
        for item in as_list(items)
    )


def read_outcomes(output: bytes) -> list[Outcome] | None:
    found = _find_json(
        output, lambda value: isinstance(value, list) and all(_text(each, "url") for each in value)
    )
    if found is None:
        return None
    errors = (_text(each, "error") for each in found)
    return [
        Outcome(_text(each, "url"), _text(each, "summary"), error=RefcacheError(error) if error else None)
        for each, error in zip(found, errors)
    ]


def read_event(line: str) -> Event | None:
    """A line of `warm --events`, or a line of progress as an older release logs it."""
    if logged := re.fullmatch(r"(\S{1,500})  ([A-Z][a-z ]{1,40}[a-z])(?:  ([0-9]{1,3})%)?(?:  .*)?", line):
        return Progress(printable(logged[1]), logged[2], min(int(logged[3]), 100) if logged[3] else None)
    found = _find_json(line.encode(), lambda value: isinstance(value, dict) and "url" in value)
    if _text(found, "phase"):
        percent, size, rate = (_amount(found, key) for key in ("percent", "bytes", "rate"))
        return Progress(
            _text(found, "url"), _text(found, "phase", 40), percent and min(percent, 100), size, rate
        )
    if (level := _text(found, "level")) in list(Level):
        return Message(_text(found, "url"), Level(level), _text(found, "text"))
    return None


def _find_json(output: bytes, fits: Callable[[Any], bool]) -> Any:
    """The first JSON value that `fits` accepts. A login script may print other text around it."""
    text, position = output.decode(errors="replace"), 0
    decoder = json.JSONDecoder(parse_constant=lambda _: None, parse_float=_finite, parse_int=_short)
    start = re.compile(r'\{\s{0,99}"|\[\s{0,99}\{')
    for _ in range(_MOST_STARTS):
        if not (match := start.search(text, position)):
            break
        try:
            value, position = decoder.raw_decode(text, match.start())
        except json.JSONDecodeError:
            position = match.start() + 1
            continue
        except RecursionError:
            break
        if fits(value) and _is_shallow(value):
            return value
    return None


def _finite(text: str) -> float | None:
    return number if math.isfinite(number := float(text)) else None


def _short(text: str) -> int | None:
    return int(text) if len(text) < 20 else None


def _is_shallow(value: object) -> bool:
    level = [value]
    for _ in range(_DEEPEST):
        holders = (
            each.values() if isinstance(each, dict) else each
            for each in level
            if isinstance(each, (dict, list))
        )
        level = [inner for holder in holders for inner in holder]
    return not level


def _has(record: object, *keys: str) -> bool:
    return all(_amount(record, key) is not None for key in keys)


def _amount(record: object, key: str) -> int | None:
    value = record.get(key) if isinstance(record, dict) else None
    return value if type(value) is int and value >= 0 else None


def _text(record: object, key: str, longest: int = 500) -> str:
    value = record.get(key) if isinstance(record, dict) else None
    return printable(value[:longest]) if isinstance(value, str) else ""
