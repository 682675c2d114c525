"""A cache's figures in Prometheus's text format."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from refcache.api.reports.stats import Stats
from refcache.base.text import printable
from refcache.disk.plan import Plan
from refcache.disk.report import DiskReport
from refcache.disk.trend import Trend
from refcache.store.entries.entry import Repository

# One series for every repository would swamp Prometheus on a large cache.
_LARGEST_REPOSITORIES = 20
Family = tuple[str, str, "int | dict[str, int] | None"]


class PolicyWatch(NamedTuple):
    is_enforced: bool | None  # None if no policy is saved
    has_watcher: bool


def _label(name: str, value: str) -> str:
    escaped = printable(value).replace("\\", "\\\\").replace('"', '\\"')
    return f'{name}="{escaped}"'


def _about_disks(report: DiskReport, policy: Plan, trend: Trend) -> list[Family]:
    disks = {_label("disk", disk.path): disk for disk in report.disks}
    sizes: Counter[str] = Counter()
    for item in report.items:
        labels = _label("disk", item.disk), _label("kind", item.kind), _label("state", item.state)
        sizes[",".join(labels)] += item.own_bytes
    oldest = min(filter(None, (item.measured_at for item in report.items)), default=report.now)
    full_in = {label: trend.full_in(disk, report.now) for label, disk in disks.items()}
    return [
        ("item_size_age_seconds", "Age of the oldest recorded size.", max(int(report.now - oldest), 0)),
        ("item_size_bytes", "Disk used by items, by their kind and state.", dict(sorted(sizes.items()))),
        (
            "other_size_bytes",
            "Disk used by no item.",
            {label: report.other_bytes(disk) for label, disk in disks.items()},
        ),
        (
            "filesystem_size_bytes",
            "Size of each disk.",
            {label: disk.total_bytes for label, disk in disks.items()},
        ),
        (
            "filesystem_free_bytes",
            "Space available on each disk.",
            {label: disk.free_bytes for label, disk in disks.items()},
        ),
        (
            "filesystem_full_in_seconds",
            "Time until a disk is full at its recent rate. Absent unless its use is clearly rising.",
            {label: seconds for label, seconds in full_in.items() if seconds is not None} or None,
        ),
        (
            "floor_out_of_reach",
            "1 if the policy can't bring the disk to min-free.",
            {label: int(disk.path in policy.out_of_reach) for label, disk in disks.items()},
        ),
    ]


def render_metrics(
    stats: Stats,
    repositories: Sequence[Repository],
    report: DiskReport,
    policy: Plan,
    watch: PolicyWatch,
    trend: Trend,
) -> str:
    total = stats.total
    largest = sorted(repositories, key=lambda repository: -repository.size_bytes)[:_LARGEST_REPOSITORIES]
    mirror, shallow, snapshot = (_label("kind", kind) for kind in ("mirror", "shallow", "snapshot"))
    families: list[Family] = [
        (
            "size_bytes",
            "Disk used by entries.",
            {mirror: stats.mirror_bytes, shallow: stats.shallow_bytes, snapshot: stats.snapshot_bytes},
        ),
        (
            "entries",
            "Entries in the cache.",
            {mirror: stats.mirrors, shallow: stats.shallow_copies, snapshot: stats.snapshots},
        ),
        ("damaged_entries", "Entries known to be damaged.", stats.damaged),
        ("borrowers", "Directories that depend on an entry.", stats.borrowers),
        ("leases", "Borrowers whose job is running.", stats.leases),
        ("workspace_size_bytes", "Disk used by workspaces.", stats.workspace_bytes),
        ("saved_bytes", "An estimate of the downloads avoided. It can fall.", stats.saved_bytes),
        ("max_size_bytes", "The max-size setting.", stats.max_size),
        ("disk_size_bytes", "Size of the cache's file system.", stats.disk_bytes),
        ("disk_free_bytes", "Space available on the cache's file system.", stats.free_bytes),
        (
            "repository_size_bytes",
            "Disk used by each of the largest repositories.",
            {_label("repository", repository.repository): repository.size_bytes for repository in largest},
        ),
        ("hits_total", "Requests served with no download.", total.hits),
        ("updates_total", "Requests that fetched only what was new.", total.updates),
        ("misses_total", "Requests that had to make an entry.", total.misses),
        ("bypasses_total", "Checkouts that went without the cache after a fault.", total.bypasses),
        (
            "fetched_bytes_total",
            "Bytes of packs and LFS objects fetched into the cache.",
            total.fetched_bytes,
        ),
        ("evictions_total", "Entries removed.", total.evictions),
        ("evicted_bytes_total", "Bytes that the disk gained by removing entries.", total.evicted_bytes),
        ("failures_total", "Checkouts, snapshots and warms that failed.", total.failures),
        (
            "policy_enforced",
            "0 if a policy is saved and nothing enforces it.",
            None if watch.is_enforced is None else int(watch.is_enforced),
        ),
        ("watcher_running", "1 while `refcache upkeep --watch` runs.", int(watch.has_watcher)),
        *_about_disks(report, policy, trend),
    ]
    cache = _label("cache", str(stats.path))
    lines = []
    for name, meaning, value in families:
        if value is None:
            continue
        lines.append(f"# HELP refcache_{name} {meaning}")
        lines.append(f"# TYPE refcache_{name} {'counter' if name.endswith('_total') else 'gauge'}")
        series = value if isinstance(value, dict) else {"": value}
        for label, number in series.items():
            lines.append(f"refcache_{name}{{{','.join(filter(None, (cache, label)))}}} {number}")
    return "\n".join(lines) + "\n"
