"""`refcache hosts`: ask other machines over ssh how full their disks are."""

from __future__ import annotations

from argparse import Namespace

from refcache.base.errors import InputError, RefcacheError
from refcache.base.events import CancelToken
from refcache.base.units import percent_full
from refcache.cli import flags, fleet_flags
from refcache.cli.flags import Add
from refcache.cli.output import note, print_json, print_line, print_table
from refcache.disk.kinds import KINDS
from refcache.fleet.answers import HostStats
from refcache.fleet.host import Host
from refcache.fleet.ssh_errors import HostError
from refcache.formatting import format_size

_HEADER = (
    "HOST",
    "DISK",
    "FREE",
    "CACHE",
    "IDLE",
    "HITS",
    "FAILS",
    "VERSION",
)


def add_arguments(add: Add) -> None:
    # `main` lets flags come between positional arguments only if those are named `urls`.
    add(
        "urls", metavar="HOST", nargs="*", help="[user@]name[:port], an ssh alias, or a range: runner-[01:20]"
    )
    add(
        "--from-file",
        metavar="FILE",
        action="append",
        default=[],
        help="a list of hosts, or an Ansible inventory; - is stdin",
    )
    fleet_flags.add_arguments(add)
    add("--measure", action="store_true", help="wait for each host to measure items that have changed")
    flags.json(add)


def run(args: Namespace) -> int:
    if not (args.urls or args.from_file):
        raise InputError("No host was given.", "Name some, or give --from-file FILE.")
    listed = fleet_flags.listed_hosts(args.urls, args.from_file, args.group)
    fleet = fleet_flags.open_fleet(args)
    for line in (
        *(f"refcache: {text}" for text in listed.problems),
        *(f"warning: {text}" for text in listed.notes),
    ):
        note(line)

    def ask(host: Host, cancel: CancelToken) -> HostStats:
        stats = fleet.stats(host, cancel)
        return (
            fleet.stats(host, cancel, measure=True) if args.measure and stats.unmeasured_workspaces else stats
        )

    results: dict[Host, HostStats | RefcacheError] = {}
    fleet.each(listed.hosts, ask, results.__setitem__, cancel=args.cancel)
    answered = [(host, stats) for host in listed.hosts if isinstance(stats := results[host], HostStats)]
    failed = [(host, error) for host in listed.hosts if isinstance(error := results[host], RefcacheError)]
    answered.sort(key=lambda pair: (-round(pair[1].fullness, 2), -pair[1].size_bytes))
    if args.json:
        print_json(
            [
                {"host": host.name, "error": None, "trouble": None, "stats": stats.json}
                for host, stats in answered
            ]
            + [
                {"host": host.name, "error": error, "trouble": _trouble(error), "stats": None}
                for host, error in failed
            ]
        )
    else:
        _print_hosts(answered, failed)
    if failed:
        return 1
    return InputError.exit_status if listed.problems else 0


def _trouble(error: RefcacheError) -> str:
    return error.trouble if isinstance(error, HostError) else "failed"


def _print_hosts(answered: list[tuple[Host, HostStats]], failed: list[tuple[Host, RefcacheError]]) -> None:
    width = max(len(_HEADER[0]), *(len(host.name) for host, _ in (*answered, *failed)))
    if answered:
        print_table(
            [_HEADER, *((host.name.ljust(width), *_cells(stats)) for host, stats in answered)],
            right=range(1, 7),
        )
    for host, error in failed:
        print_line(f"{host.name:{width}}  {_trouble(error)}: {error}")
    if any(stats.unmeasured_workspaces for _, stats in answered):
        note("~ marks idle items that changed since they were measured. Add --measure.")


def _cells(stats: HostStats) -> tuple[str, ...]:
    idle = stats.idle_workspace_bytes
    if stats.kinds:
        idle = sum(
            size for name, (_, size) in stats.kinds.items() if not (name in KINDS and KINDS[name].in_cache)
        )
    if idle is None:
        idle_cell = "-"
    elif stats.unmeasured_workspaces:
        idle_cell = f"~{format_size(idle) if idle else '?'}"
    else:
        idle_cell = format_size(idle)
    return (
        f"{percent_full(stats.fullness)}%",
        format_size(stats.fullest_disk.free_bytes),
        format_size(stats.size_bytes),
        idle_cell,
        "-" if stats.hit_rate is None else f"{stats.hit_rate:.0%}",
        f"{stats.recent_failures:,}",
        stats.version or "older",
    )
