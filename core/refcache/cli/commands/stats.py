"""`refcache stats`: show what takes the disk, and what the cache saves."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

from refcache import __version__
from refcache.base.text import count
from refcache.base.units import format_size
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_existing_cache
from refcache.cli.output import print_json, print_line, print_table
from refcache.disk.disk_usage import DiskUsage, disk_usage
from refcache.reports.stats import Stats

_MOST_ROWS = 5


def add_arguments(add: Add) -> None:
    add(
        "--measure",
        action=flags.SWITCH,
        default=True,
        help="walk workspaces that have changed (default: yes)",
    )
    flags.json(add)


def run(args: Namespace) -> int:
    cache = open_existing_cache(args)
    stats = cache.stats(measure=args.measure)
    if args.json:
        fields = asdict(stats)
        print_json(
            {**fields.pop("total"), "hit_rate": stats.total.hit_rate, **fields, "version": __version__}
        )
        return 0
    _print_totals(stats)
    _print_disk(disk_usage(cache.watch().survey()))
    _print_savings(stats)
    if stats.damaged:
        print()
        print_line(
            f"{count(stats.damaged, 'entry is', 'entries are')} damaged. Run `refcache doctor --repair`."
        )
    return 0


def _print_totals(stats: Stats) -> None:
    total = stats.total
    limit = f" of {format_size(stats.max_size)}" if stats.max_size is not None else ""
    rate = f" ({total.hit_rate:.0%} from the cache)" if total.hit_rate is not None else ""
    served = f"{count(total.hits, 'hit')}, {total.updates:,} updated"
    print_table(
        [
            ("Cache", f"{stats.path} on {stats.host}"),
            ("Size", format_size(stats.size_bytes) + limit),
            ("Disk", f"{format_size(stats.free_bytes)} free of {format_size(stats.disk_bytes)}"),
            ("Borrowers", f"{stats.borrowers:,} ({stats.leases:,} running)"),
            ("Requests", f"{served}, {total.misses:,} missed, {total.bypasses:,} bypassed{rate}"),
            ("Fetched", format_size(total.fetched_bytes)),
            ("Saved", f"{format_size(stats.saved_bytes)} of downloads (an estimate)"),
            ("Evicted", f"{total.evictions:,} ({format_size(total.evicted_bytes)})"),
            ("Failures", f"{total.failures:,}"),
        ]
    )


def _print_disk(usage: DiskUsage) -> None:
    shares = {"Mirrors": usage.mirrors, "Snapshots": usage.snapshots, "Workspaces": usage.workspaces}
    shares |= {"Leftovers": usage.leftovers} if usage.leftovers.count else {}
    rows = [
        (name, f"{share.count:,}", format_size(share.size_bytes), format_size(share.reclaimable_bytes))
        for name, share in shares.items()
    ]
    rest = [
        ("Other", "", format_size(usage.other_bytes), ""),
        ("Free", "", format_size(usage.free_bytes), ""),
    ]
    print()
    print_table([("ON THE DISK", "COUNT", "SIZE", "RECLAIMABLE"), *rows, *rest], right=[1, 2, 3])


def _print_savings(stats: Stats) -> None:
    days = [(day, counts.saved_bytes) for day, counts in reversed(stats.days.items())]
    for title, amounts in (("DAY", days), ("REPOSITORY", list(stats.saved_by_repository.items()))):
        if rows := [(format_size(saved), name) for name, saved in amounts[:_MOST_ROWS] if saved]:
            print()
            print_table([("SAVED", title), *rows], right=[0])
