"""`refcache ui`: open the terminal UI."""

from __future__ import annotations

from argparse import Namespace

from refcache import InputError
from refcache.cli import flags, fleet_flags
from refcache_tui import launch


def add_arguments(add: flags.Add) -> None:
    add("--read-only", action="store_true", help="only look; refuse every change")
    add("--label", metavar="TEXT", help="show this in the header, to tell one machine's UI from another's")
    add("--hosts", metavar="FILE", help="show the other machines in this list or Ansible inventory")
    fleet_flags.add_arguments(add)
    flags.remote_access(add)


def run(args: Namespace) -> int:
    if args.hosts:
        return launch.hosts(
            args, fleet_flags.listed_hosts((), [args.hosts], args.group), fleet_flags.open_fleet(args)
        )
    if args.group or args.remote_command:
        raise InputError("--group and --remote-command need --hosts FILE.")
    return launch.ui(args)
