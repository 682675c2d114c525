"""The command line. Only the chosen command's parser is built, since each costs start-up time."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from refcache import __version__
from refcache.errors import InputError
from refcache.urls import redact

_Add = Callable[..., object]
_SWITCH = argparse.BooleanOptionalAction


class Command(NamedTuple):
    summary: str
    handler: str  # module:function
    arguments: tuple[Callable[[_Add], None], ...] = ()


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


def _json(add: _Add) -> None:
    add("--json", action="store_true", help="print the result as JSON")


def remote_access(add: _Add) -> None:
    add("--token-file", metavar="FILE", help="read the token from FILE (default: $REFCACHE_TOKEN)")
    add(
        "--github-server-url",
        metavar="URL",
        help="the server of owner/name, and the only one to get the token",
    )
    add("--ssh-key-file", metavar="FILE", help="fetch over SSH with this private key")
    add("--ssh-known-hosts", metavar="LINES", help="more known hosts: the lines, or a file of them")
    add("--ssh-strict", action=_SWITCH, default=True, help="refuse unknown host keys (default: yes)")
    add("--ssh-user", metavar="USER", default="git", help="the SSH user for owner/name (default: git)")
    add("--stall-timeout", metavar="AGE", help="give up on a silent remote after this long (default: 2min)")
    add("--lock-timeout", metavar="AGE", help="wait this long for another process (default: 10min)")


def _progress(add: _Add) -> None:
    add("--show-progress", action=_SWITCH, default=True, help="report progress on stderr (default: yes)")


def _checkout(add: _Add) -> None:
    add(
        "repository",
        metavar="REPO",
        nargs="?",
        help="URL, local path or owner/name (default: the workflow's)",
    )
    add("--repository", dest="repository_flag", metavar="REPO", help="the same as REPO")
    add("--ref", help="branch, tag, full SHA or refs/... (default: the default branch)")
    add("--commit", metavar="SHA", help="the commit that the ref is to be at")
    add(
        "--path",
        metavar="DIR",
        help="where to check out (default: the workspace, else the repository's name)",
    )
    add(
        "--workspace",
        metavar="DIR",
        help="a folder whose content may be replaced (default: $GITHUB_WORKSPACE)",
    )
    add("--reference-cache", dest="cache_dir", metavar="DIR", help="the same as --cache-dir")
    add("--cache", action=_SWITCH, default=True, help="borrow from the cache (default: yes)")
    add("--dissociate", action=_SWITCH, default=False, help="make the workspace independent of the cache")
    add(
        "--fetch-depth",
        metavar="N",
        type=int,
        help="commits of history; 0 is all (default: 0, or 1 with --no-cache)",
    )
    add("--fetch-tags", action=_SWITCH, default=False, help="tags too when the depth is above 0")
    add("--clean", action=_SWITCH, default=True, help="remove untracked files (default: yes)")
    add(
        "--submodules",
        nargs="?",
        const="true",
        default="false",
        type=str.lower,
        choices=("false", "true", "recursive"),
        help="check out submodules too",
    )
    add("--no-submodules", dest="submodules", action="store_const", const="false", help="don't (the default)")
    add("--lfs", action=_SWITCH, default=False, help="download the content of LFS files")
    add("--sparse-checkout", metavar="PATTERN", action="append", help="check out only this; may be repeated")
    add(
        "--sparse-checkout-cone-mode",
        action=_SWITCH,
        default=True,
        help="patterns are folders (default: yes)",
    )
    add("--filter", metavar="SPEC", help="make a partial clone, as with blob:none")
    add(
        "--persist-credentials",
        action=_SWITCH,
        default=True,
        help="let git log in until release (default: yes)",
    )
    add(
        "--set-safe-directory",
        action=_SWITCH,
        default=True,
        help="trust the path, whoever owns it (default: yes)",
    )
    add(
        "--allow-unsafe-pr-checkout",
        action=_SWITCH,
        default=False,
        help="allow a fork's code in a trusted workflow",
    )
    add(
        "--refresh",
        choices=("always", "if-missing", "never"),
        default="always",
        help="when to ask the remote (default: always)",
    )
    add(
        "--stale-if-error", action=_SWITCH, default=False, help="serve from the cache when the remote is down"
    )
    add(
        "--lease-time",
        metavar="AGE",
        help="how long the job counts as running without a release (default: 6h)",
    )


def _release(add: _Add) -> None:
    add("directory", metavar="DIR", help="the path that was checked out")


def _snapshot(add: _Add) -> None:
    add("url", metavar="URL")
    add("--ref", help="branch, tag, full SHA or refs/... (default: the default branch)")
    add("--subdirectory", metavar="PATH", help="print the path of this folder of the snapshot")
    add("--for", dest="borrower", metavar="DIR", help="keep the snapshot for as long as DIR exists")


def _urls(add: _Add) -> None:
    add("urls", metavar="URL", nargs="*")


def _some_urls(add: _Add) -> None:
    add("urls", metavar="URL", nargs="+")


def _all(add: _Add) -> None:
    add("--all", action="store_true", help="every repository in the cache")


def _warm(add: _Add) -> None:
    add(
        "--from-file",
        metavar="FILE",
        action="append",
        help="a list with one repository to a line; - is stdin",
    )
    add("--recursive", action="store_true", help="the default branch's submodules too")
    add("--lfs", action="store_true", help="the default branch's LFS files too")
    add("--jobs", metavar="N", type=int, default=4, help="repositories at a time (default: 4)")


def _list(add: _Add) -> None:
    add(
        "--filter",
        metavar="QUERY",
        default="",
        help="such as 'acme size>1GB accessed>7d state:idle kind:mirror'",
    )
    add(
        "--sort",
        metavar="KEY",
        default="size",
        help="size, name, url, accessed, fetched, hits, state or kind",
    )
    add("--reverse", action="store_true", help="reverse the order")
    add("--measure", action="store_true", help="walk every entry rather than trust its recorded size")


def _show(add: _Add) -> None:
    add("url", metavar="URL")


def _rule(add: _Add) -> None:
    add("--older-than", metavar="AGE", help="remove what has been unused for this long, such as 30d")
    add("--max-size", metavar="SIZE", help="shrink the cache to this, such as 50GB")
    add("--min-free", metavar="SIZE|N%", help="remove until the disk has this much free")
    add("--free-up", metavar="SIZE", help="remove until the disk has gained this much")
    add("--unreferenced", action="store_true", help="remove snapshots that have no borrower")


def _deleting(add: _Add) -> None:
    add(
        "--borrowed",
        choices=("keep", "detach", "force"),
        help="what to do with entries that idle workspaces borrow",
    )
    add("--dry-run", "-n", action="store_true", help="show the plan and stop")
    add("--yes", "-y", action="store_true", help="don't ask")


def _doctor(add: _Add) -> None:
    add("--repair", action="store_true", help="mend what is safe to mend")
    add("--quick", action="store_true", help="don't read every object")


def _metrics(add: _Add) -> None:
    add(
        "--output",
        "-o",
        metavar="FILE",
        help="replace FILE in one step, for node_exporter's textfile collector",
    )


def _export(add: _Add) -> None:
    add("directory", metavar="DIR")


def _import(add: _Add) -> None:
    add("source", metavar="DIR|URL", help="a folder that export wrote, or its http(s) address")


def _completion(add: _Add) -> None:
    add("shell", choices=("bash", "zsh", "fish"))


def _action(add: _Add) -> None:
    add("stage", choices=("main", "post"))


def _command(summary: str, handler: str, *arguments: Callable[[_Add], None]) -> Command:
    return Command(summary, f"refcache.cli.{handler}", arguments)


COMMANDS = {
    "checkout": _command(
        "check a repository out through the cache",
        "jobs:checkout",
        _checkout,
        remote_access,
        _progress,
        _json,
    ),
    "release": _command(
        "after a job: drop its credentials and lease, enforce the policy", "jobs:release", _release, _json
    ),
    "snapshot": _command(
        "print the path of one commit's files", "jobs:snapshot", _snapshot, remote_access, _progress, _json
    ),
    "warm": _command(
        "make or refresh mirrors", "upkeep:warm", _urls, _all, _warm, remote_access, _progress, _json
    ),
    "list": _command("list the entries", "looking:list_entries", _list, _json),
    "show": _command("show a repository's mirror, snapshots and borrowers", "looking:show", _show, _json),
    "stats": _command("show sizes and hit counts", "looking:stats", _json),
    "prune": _command(
        "remove entries by a rule, or by the saved policy", "deleting:prune", _rule, _deleting, _json
    ),
    "remove": _command("remove repositories by name", "deleting:remove", _urls, _all, _deleting, _json),
    "clean": _command(
        "prune, or with a URL or --all, remove", "deleting:clean", _urls, _all, _rule, _deleting, _json
    ),
    "pin": _command("keep repositories from removal", "deleting:pin", _some_urls, _json),
    "unpin": _command("allow their removal again", "deleting:pin", _some_urls, _json),
    "maintain": _command("repack mirrors safely", "upkeep:maintain", _urls, _progress, _json),
    "doctor": _command(
        "find, and mend, damage and leftovers", "upkeep:doctor", _doctor, remote_access, _progress, _json
    ),
    "metrics": _command("print Prometheus metrics", "looking:metrics", _metrics),
    "export": _command(
        "write mirrors to a folder as git bundles", "upkeep:export", _export, _urls, _progress, _json
    ),
    "import": _command("make mirrors from exported bundles", "upkeep:import_", _import, _progress, _json),
    "completion": _command("print a shell completion script", "completion:completion", _completion),
    "action": _command("run as the GitHub Action (its entry files call this)", "action:action", _action),
}


def build_parser(commands: dict[str, Command], only: str | None = None) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="refcache", description="A git cache for build machines. With no command, opens the UI."
    )
    parser.add_argument("--version", action="version", version=f"refcache {__version__}")
    where = "the cache (default: $REFCACHE_DIR, else ~/.cache/refcache)"
    parser.add_argument("--cache-dir", dest="leading_cache_dir", metavar="DIR", help=where)
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", prog="refcache")
    for name, command in commands.items():
        if only in (None, name):
            subparser = subparsers.add_parser(name, help=command.summary, description=command.summary)
            subparser.add_argument("--cache-dir", metavar="DIR", help=where)
            for add_arguments in command.arguments:
                add_arguments(subparser.add_argument)
    return parser
