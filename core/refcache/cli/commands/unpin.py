"""`refcache unpin`: allow the removal of pinned repositories or items again."""

from __future__ import annotations

from argparse import Namespace

from refcache.cli.commands import pin
from refcache.cli.flags import Add


def add_arguments(add: Add) -> None:
    pin.add_arguments(add)


def run(args: Namespace) -> int:
    return pin.set_pinned(args, pinned=False)
