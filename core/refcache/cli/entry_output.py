"""Printing entries, and the outcomes of commands that do one thing to many repositories."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence

from refcache.api.cache import Cache
from refcache.api.upkeep.outcome import Outcome
from refcache.base.text import count
from refcache.cli.output import json_time, note, print_json, print_line
from refcache.store.entries.entry import Entry, State


def entry_json(entry: Entry) -> dict[str, object]:
    found: dict[str, object] = {
        "kind": entry.kind,
        "url": entry.url,
        "path": f"{entry.root}/{entry.name}",
        "size_bytes": entry.size_bytes,
        "last_accessed": json_time(entry.last_accessed),
        "last_fetched": json_time(entry.last_fetched),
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


def entry_state(entry: Entry) -> str:
    used = f"used by {count(len(entry.borrowers), 'workspace')}"
    state = used if entry.state is State.BORROWED else entry.state.replace("-", " ")
    return f"{state}, pinned" if entry.pinned else state


def named_entries(cache: Cache, args: Namespace) -> list[Entry] | None:
    return [entry for found in cache.find(args.urls) for entry in found.entries] if args.urls else None


def report(outcomes: Sequence[Outcome], args: Namespace) -> int:
    if args.json:
        print_json([vars(outcome) for outcome in outcomes])
    elif not outcomes:
        note("Nothing to do.")
    for outcome in outcomes:
        if outcome.error:
            note(f"refcache: {'' if outcome.url in outcome.summary else outcome.url + ': '}{outcome.summary}")
        elif not args.json:
            print_line(f"{outcome.url}: {outcome.summary}")
    return min((outcome.error.exit_status for outcome in outcomes if outcome.error), default=0)
