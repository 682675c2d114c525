"""`refcache show`: show a repository's mirror, snapshots and borrowers."""

from __future__ import annotations

import time
from argparse import Namespace

from refcache.base.text import count
from refcache.base.units import format_ago
from refcache.cli import flags
from refcache.cli.entry_output import entry_json, entry_state
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import json_time, print_json, print_table
from refcache.cli.progress import Reporter
from refcache.formatting import format_size


def add_arguments(add: Add) -> None:
    add("url", metavar="URL", help="the repository's URL, or a part of its name that no other has")
    add("--largest", action="store_true", help="also list the paths that take the most space in the mirror")
    flags.json(add)


def run(args: Namespace) -> int:
    cache = open_cache(args)
    (repository,) = cache.find([args.url], by_part=True)
    detail, mirror, now = cache.describe(repository), repository.mirror, time.time()
    with Reporter(args) as reporter:
        largest = cache.largest(repository, on_event=reporter, cancel=args.cancel) if args.largest else []
    if args.json:
        borrowers = [
            {
                "path": b.path,
                "job": b.job,
                "host": b.host,
                "since": json_time(b.since),
                "lease_until": json_time(b.lease_until),
            }
            for b in repository.borrowers
        ]
        print_json(
            {
                "url": repository.url,
                "size_bytes": repository.size_bytes,
                "pinned": repository.pinned,
                "mirror": mirror and entry_json(mirror),
                "shallow": repository.shallow and entry_json(repository.shallow),
                "snapshots": [entry_json(entry) for entry in repository.snapshots],
                "borrowers": borrowers,
                "sizes": detail.sizes,
                "default_branch": detail.default_branch or None,
                "branches": detail.branches,
                "tags": detail.tags,
                "damage": detail.damage,
                "hits": repository.hits,
                **({"largest": [vars(found) for found in largest]} if args.largest else {}),
            }
        )
        return 0
    parts = ", ".join(f"{name} {format_size(size)}" for name, size in detail.sizes.items() if size)
    rows = [("Repository", repository.url), ("Size", f"{format_size(repository.size_bytes)} ({parts})")]
    if mirror:
        refs = f"{count(len(detail.branches), 'branch', 'branches')}, {count(len(detail.tags), 'tag')}"
        rows += [("Mirror", str(mirror.path)), ("State", entry_state(mirror)), ("Refs", refs)]
    if repository.shallow:
        rows.append(("Shallow copy", str(repository.shallow.path)))
    rows += [
        ("Last used", format_ago(repository.last_accessed, now)),
        ("Fetched", format_ago(repository.last_fetched, now)),
        ("Hits", f"{repository.hits:,}"),
        *([("Damage", f"{detail.damage}. Run `refcache doctor --repair`.")] if detail.damage else []),
    ]
    print_table(rows)
    sections: dict[str, list[tuple[str, ...]]] = {
        "Snapshots": [
            (
                format_size(e.size_bytes),
                e.ref or "",
                format_ago(e.last_accessed, now),
                entry_state(e),
                str(e.path),
            )
            for e in repository.snapshots
        ],
        "Used by": [
            (str(b.path), "running" if b.lease_until else "idle", format_ago(b.since, now), b.job, b.host)
            for b in repository.borrowers
        ],
        "Largest paths, with all their versions": [
            (format_size(found.size_bytes), found.path + (" (deleted)" if found.deleted else ""))
            for found in largest
        ],
    }
    for title, lines in sections.items():
        if lines:
            print(f"\n{title}")
            print_table(lines, indent="  ")
    return 0
