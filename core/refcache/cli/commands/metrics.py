"""`refcache metrics`: print Prometheus metrics."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from refcache.base.system.files import replace_file
from refcache.cli.flags import Add
from refcache.cli.opening import open_existing_cache


def add_arguments(add: Add) -> None:
    add(
        "--output",
        "-o",
        metavar="FILE",
        help="replace FILE in one step, for node_exporter's textfile collector",
    )


def run(args: Namespace) -> int:
    text = open_existing_cache(args).metrics()
    if args.output:
        replace_file(Path(args.output), text.encode(), 0o644)
    else:
        print(text, end="")
    return 0
