"""The commands that jobs run: checkout, snapshot and release."""

from __future__ import annotations

import os
from argparse import Namespace

from refcache.cli.opening import open_cache, read_credentials
from refcache.cli.output import note, print_json, print_path
from refcache.cli.progress import Reporter
from refcache.errors import InputError


def checkout(args: Namespace) -> int:
    from refcache.git.runner import look_for_git

    look_for_git()
    from refcache.checkout.options import CheckoutOptions
    from refcache.cli.workflow import apply_workflow

    if args.repository and args.repository_flag:
        raise InputError("The repository was given twice.")
    same_names = vars(args).keys() & CheckoutOptions._fields
    chosen = {name: getattr(args, name) for name in same_names}
    chosen |= {"use_cache": args.cache, "sparse_checkout": tuple(args.sparse_checkout or ())}
    credentials = read_credentials(args)
    repository, options = apply_workflow(
        args.repository or args.repository_flag,
        CheckoutOptions(**chosen),
        credentials,
        allow_unsafe=args.allow_unsafe_pr_checkout,
    )
    with Reporter(args) as reporter:
        result = open_cache(args, credentials).checkout(
            repository, options, on_event=reporter, cancel=args.cancel
        )
    if args.json:
        print_json(result._asdict())
    else:
        print_path(result.path)
    return 0


def snapshot(args: Namespace) -> int:
    with Reporter(args) as reporter:
        result = open_cache(args).snapshot(
            args.url,
            ref=args.ref,
            subdirectory=args.subdirectory,
            borrower=args.borrower,
            on_event=reporter,
            cancel=args.cancel,
        )
    if args.json:
        print_json(result._asdict())
    else:
        print_path(result.path)
    return 0


def release(args: Namespace) -> int:
    from refcache.checkout.destination import real
    from refcache.checkout.workspace import read_state
    from refcache.cli.deleting import describe_total, plan_json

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
