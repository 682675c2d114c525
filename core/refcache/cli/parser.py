"""The parser of the command line."""

from __future__ import annotations

import argparse
from collections.abc import Collection, Mapping
from importlib import import_module
from typing import Any, NoReturn

from refcache import __version__
from refcache.cli.commands import Command
from refcache.errors import InputError
from refcache.urls import redact


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # A fixed width spares argparse importing shutil. Abbreviations would break as flags are added.
        super().__init__(
            formatter_class=lambda prog: argparse.HelpFormatter(prog, width=100, max_help_position=34),
            allow_abbrev=False,
            **options,
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{redact(message)}.", f"See `{self.prog} --help`.")


def build_parser(commands: Mapping[str, Command], with_flags: Collection[str]) -> argparse.ArgumentParser:
    """Only the commands in `with_flags` are imported."""
    parser = _Parser(
        prog="refcache", description="A git cache for build machines. With no command, opens the UI."
    )
    parser.add_argument("--version", action="version", version=f"refcache {__version__}")
    where = "the cache (default: $REFCACHE_DIR, else ~/.cache/refcache)"
    parser.add_argument("--cache-dir", dest="leading_cache_dir", metavar="DIR", help=where)
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", prog="refcache")
    for name, command in commands.items():
        subparser = subparsers.add_parser(name, help=command.summary, description=command.summary)
        subparser.add_argument("--cache-dir", metavar="DIR", help=where)
        if name in with_flags:
            import_module(command.module).add_arguments(subparser.add_argument)
    return parser
