"""`refcache list`: list the entries."""

from __future__ import annotations

import time
from argparse import Namespace

from refcache.base.text import count
from refcache.base.units import format_ago
from refcache.cli import flags
from refcache.cli.entry_output import entry_json, entry_label, entry_state
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import note_if_absent, print_json, print_table
from refcache.formatting import format_size
from refcache.store.directory import Store
from refcache.store.spares import list_spares


def add_arguments(add: Add) -> None:
    add(
        "--filter",
        metavar="QUERY",
        default="",
        help="such as 'acme size>1GB accessed>7d state:idle kind:mirror'",
    )
    add(
        "--sort",
        metavar="KEY",
        default="size",
        help="size, name, url, accessed, fetched, hits, state or kind",
    )
    add("--reverse", action="store_true", help="reverse the order")
    add(
        "--measure", action="store_true", help="measure every entry again, instead of using its recorded size"
    )
    flags.json(add)


def run(args: Namespace) -> int:
    cache = open_cache(args)
    entries = cache.entries(filter=args.filter, sort=args.sort, measure=args.measure)
    if args.reverse:
        entries.reverse()
    if args.json:
        print_json([entry_json(entry) for entry in entries])
    elif not entries:
        empty = f"{cache.path} is empty. `refcache warm URL` fills it."
        note_if_absent(cache.path, "Nothing matches." if args.filter else empty)
    else:
        now = time.time()
        rows: list[tuple[str, ...]] = [
            (
                format_size(e.size_bytes),
                e.kind,
                format_ago(e.last_accessed, now),
                entry_state(e),
                entry_label(e),
            )
            for e in entries
        ]
        spares = [] if args.filter else list_spares(Store(cache.path))
        if spares:
            size = format_size(sum(spare.size_bytes for spare in spares))
            used = format_ago(spares[-1].last_used, now)
            rows.append(
                (size, "spare", used, "idle", f"{count(len(spares), 'file')} that make clones quicker")
            )
        print_table([("SIZE", "KIND", "LAST USED", "STATE", "REPOSITORY"), *rows], right=[0])
    return 0
