"""A cache's figures in Prometheus's text format."""

from __future__ import annotations

from collections.abc import Sequence

from refcache.base.text import printable
from refcache.entries.entry import Repository
from refcache.reports.stats import Stats

# One series for every repository would swamp Prometheus on a large cache.
_LARGEST_REPOSITORIES = 20


def _label(name: str, value: str) -> str:
    escaped = printable(value).replace("\\", "\\\\").replace('"', '\\"')
    return f'{name}="{escaped}"'


def render_metrics(stats: Stats, repositories: Sequence[Repository]) -> str:
    total = stats.total
    largest = sorted(repositories, key=lambda repository: -repository.size_bytes)[:_LARGEST_REPOSITORIES]
    mirror, snapshot = _label("kind", "mirror"), _label("kind", "snapshot")
    families: list[tuple[str, str, int | dict[str, int] | None]] = [
        ("size_bytes", "Disk used by entries.", {mirror: stats.mirror_bytes, snapshot: stats.snapshot_bytes}),
        ("entries", "Entries in the cache.", {mirror: stats.mirrors, snapshot: stats.snapshots}),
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
    ]
    cache = _label("cache", str(stats.path))
    lines = []
    for name, meaning, value in families:
        if value is None:
            continue
        lines.append(f"# HELP refcache_{name} {meaning}")
        lines.append(f"# TYPE refcache_{name} {'counter' if name.endswith('_total') else 'gauge'}")
        for label, number in value.items() if isinstance(value, dict) else [("", value)]:
            lines.append(f"refcache_{name}{{{','.join(filter(None, (cache, label)))}}} {number}")
    return "\n".join(lines) + "\n"
