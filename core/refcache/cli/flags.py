"""Flags that several commands take."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

from refcache.base.errors import InputError
from refcache.base.lean_typing import TYPE_CHECKING

if TYPE_CHECKING:
    from argparse import Namespace
else:
    Namespace = SimpleNamespace  # a job's commands don't load argparse

Add = Callable[..., object]
SWITCH = "switch"  # the action of a flag that has a --no- form

__all__ = ["SWITCH", "Add", "Namespace"]


def crash_cache_dir(args: Namespace | None) -> Path | None:
    """The cache whose crash log a command writes to. None if it has none, or may not write there."""
    from refcache.store.layout import default_cache_dir, expand_home

    if args is None or getattr(args, "read_only", False):
        return None
    try:
        return expand_home(args.cache_dir) if args.cache_dir else default_cache_dir()
    except InputError:
        return None


def json(add: Add) -> None:
    add("--json", action="store_true", help="print the result as JSON")


def remote_access(add: Add) -> None:
    add("--token-file", metavar="FILE", help="read the token from FILE (default: $REFCACHE_TOKEN)")
    add(
        "--github-server-url",
        metavar="URL",
        help="the server that owner/name is on; no other server gets the token",
    )
    add("--ssh-key-file", metavar="FILE", help="fetch over SSH with this private key")
    add("--ssh-known-hosts", metavar="LINES", help="extra known_hosts lines, or a file that has them")
    add("--ssh-strict", action=SWITCH, default=True, help="refuse unknown host keys (default: yes)")
    add("--ssh-user", metavar="USER", default="git", help="the SSH user for owner/name (default: git)")
    add(
        "--stall-timeout", metavar="AGE", help="give up if the server is silent for this long (default: 2min)"
    )
    add("--lock-timeout", metavar="AGE", help="wait this long for another process's lock (default: 10min)")


def seed(add: Add) -> None:
    add(
        "--seed", metavar="ADDRESS", help="get a missing mirror from this export: a folder, https:// or s3://"
    )


def progress(add: Add) -> None:
    add("--show-progress", action=SWITCH, default=True, help="report progress on stderr (default: yes)")


def urls(add: Add) -> None:
    add("urls", metavar="URL", nargs="*", help="a repository's URL")


def every_repository(add: Add) -> None:
    add("--all", action="store_true", help="every repository in the cache")


def runner(add: Add) -> None:
    add("--runner", metavar="DIR", action="append", help="the folder of a CI agent that refcache didn't find")


def item(add: Add) -> None:
    add("--item", metavar="PATH|NAME", action="append", default=[], help="an item that `refcache disk` lists")


def deleting(add: Add, *, workspaces: str = "also allow the removal of whole idle workspaces") -> None:
    add(
        "--borrowed",
        choices=("keep", "detach", "force"),
        help="what to do with a mirror that idle checkouts borrow objects from: keep it, "
        "detach them first (copy the objects into them), "
        "or force its removal (which breaks them until their next checkout)",
    )
    add("--workspaces", action=SWITCH, help=workspaces)
    add("--dry-run", "-n", action="store_true", help="only show the plan")
    add("--yes", "-y", action="store_true", help="remove without asking")
