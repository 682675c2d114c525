"""`refcache stats`: show sizes and hit counts."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict

from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import print_json, print_line, print_table
from refcache.text import count
from refcache.units import format_size


def add_arguments(add: Add) -> None:
    flags.json(add)


def run(args: Namespace) -> int:
    found = open_cache(args).stats()
    total = found.total
    if args.json:
        fields = asdict(found)
        print_json({**fields.pop("total"), "hit_rate": total.hit_rate, **fields})
        return 0
    limit = f" of {format_size(found.max_size)}" if found.max_size is not None else ""
    rate = f" ({total.hit_rate:.0%} from the cache)" if total.hit_rate is not None else ""
    print_table(
        [
            ("Cache", str(found.path)),
            ("Size", format_size(found.size_bytes) + limit),
            ("Disk", f"{format_size(found.free_bytes)} free of {format_size(found.disk_bytes)}"),
            ("Mirrors", f"{found.mirrors:,} ({format_size(found.mirror_bytes)})"),
            ("Snapshots", f"{found.snapshots:,} ({format_size(found.snapshot_bytes)})"),
            ("Borrowers", f"{found.borrowers:,} ({found.leases:,} running)"),
            (
                "Requests",
                f"{total.hits:,} hit, {total.updates:,} updated, "
                f"{total.misses:,} missed, {total.bypasses:,} bypassed{rate}",
            ),
            ("Fetched", format_size(total.fetched_bytes)),
            ("Evicted", f"{total.evictions:,} ({format_size(total.evicted_bytes)})"),
            ("Failures", f"{total.failures:,}"),
        ]
    )
    if found.damaged:
        print_line(
            f"\n{count(found.damaged, 'entry is', 'entries are')} damaged. Run `refcache doctor --repair`."
        )
    return 0
