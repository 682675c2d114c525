"""`refcache demo`: open the UI on a throwaway cache."""

from __future__ import annotations

from argparse import Namespace

from refcache.cli import flags
from refcache_tui import launch


def add_arguments(add: flags.Add) -> None:
    """The demo has no flags of its own."""


def run(args: Namespace) -> int:
    return launch.demo(args)
