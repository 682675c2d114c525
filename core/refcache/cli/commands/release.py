"""`refcache release`: after a job: drop its credentials and lease, enforce the policy."""

from __future__ import annotations

import os
from argparse import Namespace

from refcache.checkout.destination import real
from refcache.checkout.workspace import read_state
from refcache.cli import flags
from refcache.cli.flags import Add
from refcache.cli.opening import open_cache
from refcache.cli.output import note, print_json
from refcache.cli.plans import describe_total, plan_json
from refcache.cli.progress import Reporter


def add_arguments(add: Add) -> None:
    add("directory", metavar="DIR", help="the path that was checked out")
    flags.json(add)


def run(args: Namespace) -> int:
    path = real(args.directory)
    if not path.is_dir():
        note(f"warning: {path} is not a directory. Releasing whatever was recorded for it.")
    if not args.cache_dir and not os.environ.get("REFCACHE_DIR"):
        used = read_state(path / ".git").get("cache")
        args.cache_dir = used if isinstance(used, str) and os.path.isdir(used) else None
    with Reporter(args) as reporter:
        pruned = open_cache(args).release(path, on_event=reporter, cancel=args.cancel)
    if args.json:
        print_json({"path": path, "pruned": pruned and plan_json(pruned, dry_run=False)})
    else:
        note(
            f"Released {path}"
            + (f". {describe_total(pruned, done=True)}" if pruned and pruned.removed else "")
        )
    return 0
