"""The parser of the command line."""

from __future__ import annotations

import argparse
from collections.abc import Collection, Mapping
from importlib import import_module
from typing import Any, NoReturn

from refcache import __version__
from refcache.base.errors import InputError
from refcache.base.urls import redact
from refcache.cli.commands import GROUPS, Command
from refcache.cli.flags import SWITCH

# What other tools call the same thing.
_OTHER_NAMES = {
    "ls": "list",
    "rm": "remove",
    "delete": "remove",
    "df": "disk",
    "du": "disk",
    "history": "log",
    "gc": "maintain",
    "repack": "maintain",
    "verify": "doctor",
    "clone": "checkout",
    "help": "--help",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # With a fixed width, argparse doesn't import shutil. Abbreviated flags are off, since a new flag
        # could make one ambiguous.
        super().__init__(
            formatter_class=lambda prog: argparse.RawDescriptionHelpFormatter(
                prog, width=100, max_help_position=34
            ),
            allow_abbrev=False,
            **options,
        )
        self.register("action", SWITCH, argparse.BooleanOptionalAction)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{redact(message)}.", f"See `{self.prog} --help`.")


def build_parser(commands: Mapping[str, Command], with_flags: Collection[str]) -> argparse.ArgumentParser:
    """Build the parser. Only the commands in `with_flags` are imported and get their flags."""
    parser = _Parser(
        prog="refcache",
        description=(
            "refcache is a git cache for build machines, with a terminal UI.\n"
            "It also keeps their disks free. With no command, it opens the UI."
        ),
        epilog=_grouped(commands),
    )
    parser.add_argument("--version", action="version", version=f"refcache {__version__}")
    where = "the cache's folder (default: $REFCACHE_DIR, else ~/.cache/refcache)"
    parser.add_argument("--cache-dir", dest="leading_cache_dir", metavar="DIR", help=where)
    subparsers = parser.add_subparsers(
        dest="command",
        metavar="COMMAND",
        prog="refcache",
        help="one of the commands below; each has its own --help",
    )
    for name, command in commands.items():
        # Set `help` only for shell completions, which read it. In --help it would list each command twice.
        listed: dict[str, Any] = {"help": command.summary} if len(with_flags) > 1 else {}
        subparser = subparsers.add_parser(name, description=command.summary, **listed)
        subparser.add_argument("--cache-dir", metavar="DIR", help=where)
        if name in with_flags:
            import_module(command.module).add_arguments(subparser.add_argument)
    return parser


def _grouped(commands: Mapping[str, Command]) -> str:
    return "\n".join(
        f"{group}:\n"
        + "".join(f"  {name:12}{found.summary}\n" for name, found in commands.items() if found.group == group)
        for group in GROUPS
    )


def unknown_command(word: str, commands: Collection[str]) -> InputError:
    from difflib import get_close_matches

    meant = _OTHER_NAMES.get(word.lower()) or next(iter(get_close_matches(word.lower(), commands)), None)
    hint = f"Did you mean `refcache {meant}`?" if meant else "See `refcache --help`."
    return InputError(f"'{redact(word)[:80]}' is not a command.", hint)
