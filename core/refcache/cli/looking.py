"""The commands that only look: list, show, stats and metrics."""

from __future__ import annotations

import time
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

from refcache.admin.looking.entries import Entry
from refcache.cli.opening import open_cache
from refcache.cli.output import note, print_json, print_line, print_table
from refcache.store.files import replace_file
from refcache.text import count
from refcache.units import format_ago, format_size, format_time


def _time(moment: float | None) -> str | None:
    return None if moment is None else format_time(moment)


def _entry_json(entry: Entry) -> dict[str, object]:
    found: dict[str, object] = {
        "kind": entry.kind,
        "url": entry.url,
        "path": f"{entry.root}/{entry.name}",
        "size_bytes": entry.size_bytes,
        "last_accessed": _time(entry.last_accessed),
        "last_fetched": _time(entry.last_fetched),
        "pinned": entry.pinned,
        "state": entry.state,
        "borrowers": [str(borrower.path) for borrower in entry.borrowers],
        "hits": entry.hits,
    }
    if entry.commit:
        found["commit"] = entry.commit
    return found


def entry_label(entry: Entry) -> str:
    return (entry.url or entry.name) + (f" @ {entry.commit[:7]}" if entry.commit else "")


def _state(entry: Entry) -> str:
    return f"{entry.state}, pinned" if entry.pinned else entry.state


def list_entries(args: Namespace) -> int:
    cache = open_cache(args)
    entries = cache.entries(filter=args.filter, sort=args.sort, measure=args.measure)
    if args.reverse:
        entries.reverse()
    if args.json:
        print_json([_entry_json(entry) for entry in entries])
    elif not entries:
        note("Nothing matches." if args.filter else f"{cache.path} is empty. `refcache warm URL` fills it.")
    else:
        now = time.time()
        rows = [
            (format_size(e.size_bytes), e.kind, format_ago(e.last_accessed, now), _state(e), entry_label(e))
            for e in entries
        ]
        print_table([("SIZE", "KIND", "LAST USED", "STATE", "REPOSITORY"), *rows], right=[0])
    return 0


def show(args: Namespace) -> int:
    cache = open_cache(args)
    (repository,) = cache.find([args.url])
    detail, mirror, now = cache.describe(repository), repository.mirror, time.time()
    if args.json:
        borrowers = [
            {
                "path": b.path,
                "job": b.job,
                "host": b.host,
                "since": _time(b.since),
                "lease_until": _time(b.lease_until),
            }
            for b in repository.borrowers
        ]
        print_json(
            {
                "url": repository.url,
                "size_bytes": repository.size_bytes,
                "pinned": repository.pinned,
                "mirror": mirror and _entry_json(mirror),
                "snapshots": [_entry_json(entry) for entry in repository.snapshots],
                "borrowers": borrowers,
                "sizes": detail.sizes,
                "default_branch": detail.default_branch or None,
                "branches": detail.branches,
                "tags": detail.tags,
                "damage": detail.damage,
            }
        )
        return 0
    parts = ", ".join(f"{name} {format_size(size)}" for name, size in detail.sizes.items() if size)
    rows = [("Repository", repository.url), ("Size", f"{format_size(repository.size_bytes)} ({parts})")]
    if mirror:
        refs = f"{count(len(detail.branches), 'branch', 'branches')}, {count(len(detail.tags), 'tag')}"
        rows += [("Mirror", str(mirror.path)), ("State", _state(mirror)), ("Refs", refs)]
    rows += [
        ("Last used", format_ago(repository.last_accessed, now)),
        ("Fetched", format_ago(repository.last_fetched, now)),
        ("Hits", f"{repository.hits:,}"),
        *([("Damage", detail.damage)] if detail.damage else []),
    ]
    print_table(rows)
    sections = {
        "Snapshots": [
            (format_size(e.size_bytes), e.ref or "", format_ago(e.last_accessed, now), _state(e), str(e.path))
            for e in repository.snapshots
        ],
        "Borrowers": [
            (str(b.path), "running" if b.lease_until else "idle", format_ago(b.since, now), b.job, b.host)
            for b in repository.borrowers
        ],
    }
    for title, lines in sections.items():
        if lines:
            print(f"\n{title}")
            print_table(lines, indent="  ")
    return 0


def stats(args: Namespace) -> int:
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


def metrics(args: Namespace) -> int:
    text = open_cache(args).metrics()
    if args.output:
        replace_file(Path(args.output), text.encode(), 0o644)
    else:
        print(text, end="")
    return 0
