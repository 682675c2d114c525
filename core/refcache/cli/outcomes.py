"""For commands that do one thing to many repositories."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence

from refcache.api.cache import Cache
from refcache.api.upkeep.outcome import Outcome
from refcache.cli.output import note, print_json, print_line
from refcache.store.entries.entry import Entry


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
