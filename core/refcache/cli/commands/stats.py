"""`refcache stats`: show what takes the disk, and what the cache saves."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

from refcache import __version__
from refcache.api.reports.stats import Stats
from refcache.base.text import count
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_existing_cache
from refcache.cli.output import note_age_of_sizes, print_json, print_line, print_table
from refcache.disk.report import DiskReport
from refcache.formatting import format_size

_MOST_ROWS = 5


def add_arguments(add: Add) -> None:
    add(
        "--measure",
        action=flags.SWITCH,
        default=True,
        help="measure the items that have changed (default: yes)",
    )
    flags.json(add)


def run(args: Namespace) -> int:
    cache = open_existing_cache(args)
    report = cache.report(cancel=args.cancel)
    report = cache.measured(report, cancel=args.cancel) if args.measure else report
    stats = cache.stats(measure=args.measure)
    if args.json:
        fields = asdict(stats) | {"kinds": _by_kind(report)}
        fields["unmeasured_items"] = sum(not item.measured for item in report.items)
        trend = cache.trend()
        fields["disks"] = [
            {
                "path": disk.path,
                "total_bytes": disk.total_bytes,
                "used_bytes": disk.used_bytes,
                "free_bytes": disk.free_bytes,
                "full_in_seconds": trend.full_in(disk, report.now),
                "kinds": dict(report.bytes_by_kind(disk)),
            }
            for disk in report.disks
        ]
        fields["cache_disk"] = report.cache_disk
        print_json(
            {**fields.pop("total"), "hit_rate": stats.total.hit_rate, **fields, "version": __version__}
        )
        return 0
    _print_totals(stats, sum(len(agent.jobs or ()) for agent in cache.agents()))
    _print_kinds(report)
    _print_savings(stats)
    note_age_of_sizes(item.measured_at for item in report.items)
    if stats.damaged:
        print()
        print_line(
            f"{count(stats.damaged, 'entry is', 'entries are')} damaged. Run `refcache doctor --repair`."
        )
    return 0


def _print_totals(stats: Stats, jobs: int) -> None:
    total = stats.total
    limit = f" of {format_size(stats.max_size)}" if stats.max_size is not None else ""
    rate = f" ({total.hit_rate:.0%} from the cache)" if total.hit_rate is not None else ""
    served = f"{count(total.hits, 'hit')}, {total.updates:,} updated"
    print_table(
        [
            ("Cache", f"{stats.path} on {stats.host}"),
            ("Size", format_size(stats.size_bytes) + limit),
            ("Disk", f"{format_size(stats.free_bytes)} free of {format_size(stats.disk_bytes)}"),
            ("Used by", count(stats.borrowers, "workspace")),
            ("Jobs", f"{max(jobs, bool(stats.leases)):,} running"),
            ("Requests", f"{served}, {total.misses:,} missed, {total.bypasses:,} bypassed{rate}"),
            ("Fetched", format_size(total.fetched_bytes)),
            ("Avoided", f"{format_size(stats.avoided_bytes)} of downloads (an estimate)"),
            ("Evicted", f"{total.evictions:,} ({format_size(total.evicted_bytes)})"),
            ("Failures", f"{total.failures:,}"),
        ]
    )
    if balance := stats.describe_balance():
        print()
        print_line(balance)


def _by_kind(report: DiskReport) -> dict[str, dict[str, int]]:
    sums: dict[str, dict[str, int]] = {}
    for item in report.items:
        of_kind = sums.setdefault(item.kind, {"items": 0, "size_bytes": 0, "idle_bytes": 0})
        of_kind["items"] += 1
        of_kind["size_bytes"] += item.own_bytes
        of_kind["idle_bytes"] += 0 if item.reason else item.own_bytes
    return sums


def _print_kinds(report: DiskReport) -> None:
    rows = [
        (
            report.kinds[kind].plural,
            f"{sums['items']:,}",
            format_size(sums["size_bytes"]),
            format_size(sums["idle_bytes"]),
        )
        for kind, sums in _by_kind(report).items()
    ]
    other = ("Other", "", format_size(sum(map(report.other_bytes, report.disks))), "")
    print()
    print_table([("ON THE DISKS", "COUNT", "SIZE", "IDLE"), *rows, other], right=[1, 2, 3])


def _print_savings(stats: Stats) -> None:
    days = [(day, counts.saved_bytes) for day, counts in reversed(stats.days.items())]
    for title, amounts in (("DAY", days), ("REPOSITORY", list(stats.saved_by_repository.items()))):
        if rows := [(format_size(saved), name) for name, saved in amounts[:_MOST_ROWS] if saved]:
            print()
            print_table([("SAVED", title), *rows], right=[0])
