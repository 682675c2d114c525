"""`refcache ui`: open the terminal UI."""

from __future__ import annotations

from argparse import Namespace

from refcache.cli import flags
from refcache_tui import launch


def add_arguments(add: flags.Add) -> None:
    add("--read-only", action="store_true", help="look, and change nothing")
    flags.remote_access(add)


def run(args: Namespace) -> int:
    return launch.ui(args)
