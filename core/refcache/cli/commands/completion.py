"""`refcache completion`: print a shell completion script."""

from __future__ import annotations

import argparse

import shtab

from refcache.cli.flags import Add
from refcache.cli.parser import build_parser

_PATHS = {"FILE": shtab.FILE, "DIR": shtab.DIRECTORY, "DIR|URL": shtab.DIRECTORY}


def add_arguments(add: Add) -> None:
    add("shell", choices=("bash", "zsh", "fish"))


def run(args: argparse.Namespace) -> int:
    parser = build_parser(args.commands, with_flags=args.commands)
    _mark_paths(parser)
    print(shtab.complete(parser, args.shell))
    return 0


def _mark_paths(parser: argparse.ArgumentParser) -> None:
    for action in parser._actions:
        if action.metavar in _PATHS:
            vars(action)["complete"] = _PATHS[str(action.metavar)]
        if isinstance(action, argparse._SubParsersAction):
            for subparser in action.choices.values():
                _mark_paths(subparser)
