"""Running one command, and turning how it ended into a message and an exit status."""

from __future__ import annotations

import os
import signal
import sys
from importlib import import_module

from refcache.base.errors import CancelledError, RefcacheError, explain, explain_fault
from refcache.base.events import CancelToken
from refcache.cli.commands import COMMANDS, JOBS, Command
from refcache.cli.flags import Namespace, crash_cache_dir
from refcache.cli.plain_flags import PlainFlags


def run(argv: list[str], extra: dict[str, Command] | None = None, default: str | None = None) -> int:
    """Run a command line, and return the exit status.

    `extra` adds the UI's commands, and `default` is the command to run when none is named.
    """
    commands = {**(extra or {}), **COMMANDS}
    cancel, args = CancelToken(), None

    def interrupt(*_: object) -> None:
        cancel.cancel()
        raise KeyboardInterrupt

    # A runner cancels a job with SIGTERM, and its secrets must still be removed.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, interrupt)
    try:
        args = _parse_plain(argv, commands) or _parse(argv, commands, default)
        args.cancel, args.commands = cancel, commands
        status: int = import_module(commands[args.command].module).run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except KeyboardInterrupt:
        return _fail(CancelledError())
    except OSError as error:
        return _fail(RefcacheError(explain(error)))
    except RefcacheError as error:
        return _fail(error)
    except Exception as error:
        doing = f"`refcache {args.command}`" if args else "the command line"
        return _fail(RefcacheError(explain_fault(error, doing, crash_cache_dir(args))))
    return status


def _parse_plain(argv: list[str], commands: dict[str, Command]) -> Namespace | None:
    """The quick parser, for a job's commands. None if argparse is needed."""
    if not argv or argv[0] not in commands or commands[argv[0]].group != JOBS:
        return None
    flags = PlainFlags()
    flags.add("--cache-dir")
    import_module(commands[argv[0]].module).add_arguments(flags.add)
    values = flags.read(argv[1:])
    if values is None:
        return None
    values["cache_dir"] = values["cache_dir"] or None
    return Namespace(command=argv[0], leading_cache_dir=None, **values)


def _parse(argv: list[str], commands: dict[str, Command], default: str | None) -> Namespace:
    from refcache.cli.parser import build_parser, unknown_command

    words = [word for before, word in zip(["", *argv], argv) if before != "--cache-dir"]
    named = next((word for word in words if not word.startswith("-")), None)
    about_us = {"-h", "--help", "--version"}.intersection(argv)
    if default and named is None and not about_us:
        named, argv = default, [default, *argv]
    if named is not None and named not in commands and not about_us:
        raise unknown_command(named, commands)
    chosen = {name: command for name, command in commands.items() if name == named}
    parser = build_parser(chosen if chosen and not about_us else commands, with_flags=chosen)
    args, rest = parser.parse_known_args(argv)
    # argparse takes only the first run of positionals, but people put flags between URLs.
    if rest and hasattr(args, "urls") and not any(word.startswith("-") for word in rest):
        args.urls += rest
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if args.command is None:
        parser.error("a command is needed")
    args.cache_dir = args.cache_dir or args.leading_cache_dir
    return args


def _fail(error: RefcacheError) -> int:
    print(f"refcache: {error.message}", file=sys.stderr)
    if error.hint:
        print(f"  {error.hint}", file=sys.stderr)
    return error.exit_status
