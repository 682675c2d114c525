"""`refcache action`: run as the GitHub Action (its entry files call this)."""

from __future__ import annotations

from refcache.cli.action import action
from refcache.cli.flags import Add, Namespace


def add_arguments(add: Add) -> None:
    add("stage", choices=("main", "post"))


def run(args: Namespace) -> int:
    return action(args)
