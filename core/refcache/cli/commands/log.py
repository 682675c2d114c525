"""`refcache log`: show what any process did, and why it was slow or failed."""

from __future__ import annotations

import sys
import time
from argparse import Namespace

from refcache.base.errors import InputError
from refcache.base.units import parse_age
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import json_time, note, note_if_absent, print_json, print_line
from refcache.formatting import format_size, format_span
from refcache.store.history import LogRecord

_SCREENFUL = 50


def add_arguments(add: Add) -> None:
    add(
        "url",
        metavar="URL|PATH",
        nargs="?",
        help="show only this repository, those with this text in their name, or this folder",
    )
    add("--failed", action="store_true", help="show only what failed")
    add("--since", metavar="AGE", help="show only the last AGE, such as 2h")
    add(
        "--filter",
        metavar="WORDS",
        default="",
        help="show only records with all these words; !word hides those with that word",
    )
    add("--limit", metavar="N", type=int, help=f"at most N (default: {_SCREENFUL} on a terminal, else all)")
    flags.json(add)


def run(args: Namespace) -> int:
    if args.limit is not None and not 0 < args.limit < 2**31:
        raise InputError(f"--limit can't be {args.limit}.", "Give 1 or more.")
    cache, since = open_cache(args), None if args.since is None else parse_age(args.since)
    limit = args.limit or (_SCREENFUL if sys.stdout.isatty() and not args.json else None)
    records = cache.log(args.url, failed=args.failed, since=since, filter=args.filter, limit=limit)
    if args.json:
        print_json([_as_json(record) for record in records])
        return 0
    if not records:
        narrowed = args.url or args.failed or args.since or args.filter
        note_if_absent(cache.path, "Nothing matches." if narrowed else "Nothing has been logged yet.")
    for record in records:
        _print_record(record)
    if len(records) == limit and not args.limit:
        note(f"These are the latest {limit}. See --limit and --since.")
    return 0


def _print_record(record: LogRecord) -> None:
    when = time.strftime("%b %d %H:%M:%S", time.localtime(record.time))
    what = record.removed_outside or record.repository or record.url
    action, outcome = ("warm", record.result) if record.warmed else (record.action, record.outcome)
    details = "  ".join(
        filter(None, (what, record.ref.removeprefix("refs/heads/"), record.job, record.agent))
    )
    print_line(f"{when}  {action:8}  {outcome:8} {record.seconds:6.1f} s  {details}")
    if cause := record.cause:
        print_line(f"{'':17}{cause}")
    if record.rule:
        facts = [record.rule, f"{format_size(record.free_bytes)} was free"]
        if record.last_used:
            facts.append(f"last used {format_span(record.time - record.last_used)} before")
        print_line(f"{'':17}{'; '.join(facts)}")


def _as_json(record: LogRecord) -> dict[str, object]:
    return record._asdict() | {
        "time": json_time(record.time),
        "error": record.error or None,
        "last_used": json_time(record.last_used or None),
    }
