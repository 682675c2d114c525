"""The policy that `setup` offers."""

from __future__ import annotations

import sys
from argparse import Namespace
from dataclasses import replace

from refcache.base.units import DAY
from refcache.cache import Cache
from refcache.cli.flags import Add
from refcache.cli.output import note
from refcache.disk.plan import Rule
from refcache.store.config import FreeSpace

_OFFER = "After each job, remove what has been unused for 30 days, and keep 10% of the disk free"


def add_arguments(add: Add) -> None:
    add("--yes", "-y", action="store_true", help="take the offered policy without asking")


def offer_policy(cache: Cache, args: Namespace) -> None:
    if not Rule.of(cache.settings).is_empty:
        return
    sys.stdout.flush()
    if args.dry_run:
        note(f"Would offer a policy. {_OFFER}.")
        return
    accepted = args.yes
    if not accepted and sys.stdin and sys.stdin.isatty():
        print(f"{_OFFER}? [y/N] ", end="", file=sys.stderr, flush=True)
        accepted = sys.stdin.readline().strip().lower() in ("y", "yes")
    if accepted:
        cache.save_policy(
            replace(Rule.of(cache.settings), older_than=30 * DAY, min_free=FreeSpace.parse("10%"))
        )
        note(f"Saved a policy. {_OFFER}. `refcache config workspaces true` lets idle workspaces go too.")
    else:
        note("No policy is saved, so the cache only grows. `refcache config max-size 50GB` sets one.")
