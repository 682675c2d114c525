"""`refcache release`: after a job: drop its credentials and lease, enforce the policy."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from refcache.agents.this_job import current_job
from refcache.api.cache import Cache
from refcache.base.errors import CacheError
from refcache.base.events import Work
from refcache.base.system.files import real
from refcache.checkout.options import CheckoutOptions
from refcache.cli import flags
from refcache.cli.flags import Add, Namespace
from refcache.cli.opening import open_cache
from refcache.cli.output import note, print_json
from refcache.cli.plans import describe_total, plan_json
from refcache.cli.progress import Reporter
from refcache.cli.workflow import cache_dir_for
from refcache.disk.host import LocalHost
from refcache.disk.workspaces.lease_records import read_lease_records
from refcache.store.borrowers import Borrower, records_of
from refcache.store.checkout_state import read_state
from refcache.store.directory import Store
from refcache.store.workspace_leases import JOB, end_job


def add_arguments(add: Add) -> None:
    add("directory", metavar="DIR", help="the path that was checked out")
    add(
        "--force",
        action="store_true",
        help="also end the lease of a dead job, even one in a container or on another host",
    )
    flags.json(add)


def run(args: Namespace) -> int:
    path = real(args.directory)
    if not path.is_dir():
        note(f"warning: {path} is not a directory. Releasing whatever was recorded for it.")
    if not args.cache_dir and not os.environ.get("REFCACHE_DIR"):
        used = read_state(path / ".git").get("cache")
        args.cache_dir = used if isinstance(used, str) and os.path.isdir(used) else None
    # With no cache there are still credentials to remove.
    args.cache_dir = cache_dir_for(args.cache_dir, CheckoutOptions(use_cache=False))
    cache = open_cache(args)
    foreign = _foreign_leases(cache, path, even_beside_our_own=args.force)
    if args.force:
        for borrower in foreign:
            cache.end_lease(borrower)
        foreign = []
        with suppress(OSError):
            end_job(Store(cache.path), path, by_force=True)
    with Reporter(args) as reporter:
        pruned = cache.release(path, on_event=reporter, cancel=args.cancel)
    if foreign:
        note(
            f"warning: {path} is still leased by {foreign[0].job or 'a job'} on {foreign[0].host}, in a "
            "container or on a host that can't be seen from here. If that job has ended, add --force."
        )
    running = _job_holding(cache, path)
    if running and not foreign:
        note(f"warning: {path} is still in use by {running}. If that job has ended, add --force.")
    if args.json:
        print_json({"path": path, "pruned": pruned and plan_json(pruned, dry_run=False)})
        return 0
    if not (foreign or running):
        note(f"Released {path}")
    if pruned and pruned.removed:
        note(describe_total(pruned, done=True))
    return 0


def _job_holding(cache: Cache, path: Path) -> str:
    """The name of another job whose `job start` still holds the folder, or "".

    Our own job doesn't count: its end hook releases it.
    """
    with suppress(CacheError, OSError):
        host = LocalHost(Store(cache.path), Work())
        for record in read_lease_records(host.store, skips=lambda file: True)[0]:
            is_ours = record.job and record.job == current_job()
            holds_it = record.leased and record.kind == JOB and path.is_relative_to(record.root)
            if holds_it and not is_ours and record not in host.activity.dead_leases:
                return record.job or "a job that ran `job start`"
    return ""


def _foreign_leases(cache: Cache, path: Path, *, even_beside_our_own: bool) -> list[Borrower]:
    """Leases on this path that a release from here doesn't end."""
    try:
        own = records_of(Store(cache.path), path)
        entries = cache.entries(filter="kind:mirror") if even_beside_our_own or not own else []
    except (CacheError, OSError):
        return []  # The release itself warns about this error.
    borrowers = (borrower for entry in entries for borrower in entry.borrowers)
    return [
        found
        for found in borrowers
        if found.lease_until and found.workspace == path and found.record not in own
    ]
