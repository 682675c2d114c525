"""The flags that name other hosts, and that say how to reach them."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Sequence

from refcache.base.errors import InputError
from refcache.base.units import parse_age
from refcache.cli.flags import Add
from refcache.fleet.fleet import Fleet
from refcache.fleet.host_files import read_hosts
from refcache.fleet.inventory import HostList, Inventory


def add_arguments(add: Add) -> None:
    add("--group", metavar="NAME", help="use only this group of an Ansible inventory")
    add(
        "--remote-command",
        metavar="CMD",
        help="how to start refcache on a host, such as 'sudo -n -u runner refcache'",
    )
    add("--timeout", metavar="AGE", default="30s", help="how long a host may take to answer (default: 30s)")


def open_fleet(args: Namespace) -> Fleet:
    if not (timeout := parse_age(args.timeout)):
        raise InputError(f"--timeout can't be {args.timeout}.")
    server = getattr(args, "github_server_url", None) or os.environ.get("GITHUB_SERVER_URL")
    return Fleet(
        server_url=server, remote_command=args.remote_command, cache_dir=args.cache_dir, timeout=timeout
    )


def listed_hosts(names: Sequence[str], files: Sequence[str], group: str | None) -> HostList:
    """Collect the hosts from the arguments and files. Raises InputError if there are none."""
    if group and not files:
        raise InputError("--group needs an inventory to choose from.")
    typed = Inventory()
    for number, name in enumerate(names, 1):
        with typed.at(f"argument {number}"):
            typed.add_hosts(name)
    lists = [("", typed.resolve())]
    lists += ((f"{file}, ", read_hosts("/dev/stdin" if file == "-" else file, group)) for file in files)
    hosts = {host.name: host for _, listed in lists for host in listed.hosts}
    problems = tuple(origin + problem for origin, listed in lists for problem in listed.problems)
    notes = tuple(note for _, listed in lists for note in listed.notes)
    if not hosts:
        raise InputError("\n  ".join(problems or (f"No host is listed in {' or '.join(files)}.", *notes)))
    return HostList(tuple(hosts.values()), problems, notes)
