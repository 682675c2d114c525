"""Hosts, groups and variables, with Ansible's meaning. Every form of a hosts file is read into this."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from string import ascii_letters

from refcache.base.errors import InputError
from refcache.fleet.host import Host, not_a_host, parse_port

MOST_HOSTS = 10_000
_MOST_GROUPS = 2_000
_MOST_PROBLEMS = 100
_UNGROUPED = "ungrouped"  # Ansible's group for the hosts that are in no other
_RANGE = r"\[([0-9]{0,9}|[a-zA-Z]):([0-9]{1,9}|[a-zA-Z])(?::([0-9]{1,9}))?\]"
_OVER_SSH = ("", "ssh", "smart", "paramiko", "paramiko_ssh")
# The ansible_ssh_ spellings are older, and win in Ansible when both are set.
_VARIABLES = {
    "address": ("ansible_ssh_host", "ansible_host"),
    "user": ("ansible_ssh_user", "ansible_user"),
    "port": ("ansible_ssh_port", "ansible_port"),
    "key_file": ("ansible_ssh_private_key_file", "ansible_private_key_file"),
    "cache_dir": ("refcache_dir",),
}
_KNOWN = {key for keys in _VARIABLES.values() for key in keys}
_SSH_OPTIONS = ("ansible_ssh_args", "ansible_ssh_common_args", "ansible_ssh_extra_args")


@dataclass(frozen=True)
class HostList:
    hosts: tuple[Host, ...]
    problems: tuple[str, ...] = ()  # lines that could not be used; each starts with its number
    notes: tuple[str, ...] = ()  # what was understood but is not used


class TooLargeError(InputError):
    """The file is over a limit. Unlike a bad line, this stops the reading."""


class Inventory:
    def __init__(self) -> None:
        self.host_variables: dict[str, dict[str, str]] = {}
        self.group_variables: dict[str, dict[str, str]] = defaultdict(dict)
        self._parents: dict[str, set[str]] = {"all": set()}
        self._groups_of: dict[str, set[str]] = defaultdict(set)
        self._origins: dict[str, str] = {}
        self._problems: dict[str, str] = {}
        self._mentions = 0
        self._where = ""

    @contextmanager
    def at(self, where: str) -> Iterator[None]:
        """Read one line or item. An error in it is recorded as a problem, and the reading goes on."""
        self._where = where
        try:
            yield
        except TooLargeError:
            raise
        except InputError as error:
            self._problems.setdefault(where, f"{where}: {error.message}")
            if len(self._problems) > _MOST_PROBLEMS:
                first = next(iter(self._problems.values()))
                raise TooLargeError(f"This is not a list of hosts: most of it is like {first}") from None

    def add_group(self, name: str, parent: str = "all") -> None:
        self._parents.setdefault(name, set()).update({parent} - {name})
        if len(self._parents) > _MOST_GROUPS:
            raise TooLargeError(f"There are more groups than the limit of {_MOST_GROUPS:,}.")

    def add_hosts(self, pattern: str, group: str = "all", variables: Mapping[str, str] | None = None) -> None:
        for name in _expand(pattern):
            self._origins.setdefault(name, self._where)
            self._groups_of[name].add(group)
            self.host_variables.setdefault(name, {}).update(variables or {})
            self._mentions += 1
            if len(self._origins) > MOST_HOSTS or self._mentions > 20 * MOST_HOSTS:
                raise _too_many()

    def resolve(self, only_group: str | None = None) -> HostList:
        if only_group and only_group not in (*self._parents, _UNGROUPED):
            known = ", ".join(sorted(self._parents)[:20])
            raise InputError(f"There is no group '{only_group}'.", f"The groups are: {known}.")
        self._join_ports()
        ranks = self._ranks()
        hosts, elsewhere, with_options, with_capitals = [], [], [], []
        for name, where in self._origins.items():
            own = self._groups_of[name] - {"all", _UNGROUPED} or {_UNGROUPED}
            groups = sorted(self._with_ancestors(own), key=ranks.__getitem__)
            if only_group and only_group not in groups:
                continue
            variables: dict[str, str] = {}
            inherited = (self.group_variables[group] for group in groups)
            for layer in (*inherited, _port_in(name), self.host_variables[name]):
                variables.update(layer)
            if variables.get("ansible_connection", "").rpartition(".")[2] not in _OVER_SSH:
                elsewhere.append(name)
                continue
            named = tuple(group for group in groups if group not in ("all", _UNGROUPED))
            with self.at(where):
                hosts.append(replace(_host(name, variables), groups=named))
            if any(variables.get(key) for key in _SSH_OPTIONS):
                with_options.append(name)
            if any(key not in _KNOWN and key.lower() in _KNOWN for key in variables):
                with_capitals.append(name)
        notes = (
            (with_capitals, "A variable's name has capitals, so it is ignored, as by Ansible"),
            (elsewhere, "Left out, since Ansible doesn't reach them over SSH"),
            (with_options, "Options for ssh are taken from ~/.ssh/config, not from the inventory"),
        )
        said = tuple(
            f"{text}: {', '.join(names[:3])}{' and more' if len(names) > 3 else ''}."
            for names, text in notes
            if names
        )
        return HostList(tuple(hosts), tuple(self._problems.values()), said)

    def _join_ports(self) -> None:
        """Merge `a:2222` in one group with `a` in another, because Ansible treats them as one host."""
        for name in list(self._origins):
            bare, _, port = name.rpartition(":")
            if port.isdigit() and bare in self._origins and self._groups_of[bare] != {"all"}:
                own = self.host_variables[name] | self.host_variables[bare]
                self.host_variables[bare] = {"ansible_port": port} | own
                self._groups_of[bare] |= self._groups_of[name]
                del self._origins[name]

    def _with_ancestors(self, groups: set[str]) -> set[str]:
        found, level = {"all"}, groups
        while level := level - found:
            found |= level
            level = {parent for group in level for parent in self._parents.get(group, ())}
        return found

    def _ranks(self) -> dict[str, tuple[int, int, str]]:
        """A sort key for each group, in the order that variables apply.

        A child's variables override its parents'. At equal depth the priority decides, and then the name.
        """
        from graphlib import CycleError, TopologicalSorter

        depths = {_UNGROUPED: 1}
        try:
            for group in TopologicalSorter(self._parents).static_order():
                depths[group] = max(
                    (depths[parent] + 1 for parent in self._parents.get(group, ())), default=0
                )
        except CycleError as error:
            raise InputError(f"The group '{error.args[1][0]}' is among its own children.") from None
        return {group: (depth, self._priority(group), group) for group, depth in depths.items()}

    def _priority(self, group: str) -> int:
        text = self.group_variables[group].get("ansible_group_priority", "1")
        if not re.fullmatch(r"[-+]?[0-9]{1,9}", text):
            raise InputError(f"The ansible_group_priority of '{group[:80]}' is not a whole number.")
        return int(text)


def _port_in(name: str) -> dict[str, str]:
    """To Ansible, `a:2222` is short for `a ansible_port=2222`."""
    match = re.fullmatch(r"(?:[^:]+|\[.+\]):([0-9]+)", name)
    return {"ansible_port": match[1]} if match else {}


def _host(name: str, variables: Mapping[str, str]) -> Host:
    given = {}
    for field, keys in _VARIABLES.items():
        key = next((key for key in keys if variables.get(key)), "")
        given[field] = variables.get(key, "")
        if re.search(r"\{[{%]", given[field]):
            raise InputError(f"{key} is a template, which only Ansible can fill in.")
    # Ansible hands ssh `-o User=...` and then the address, and ssh keeps the first user that it is given.
    user_in_address, _, given["address"] = given["address"].rpartition("@")
    try:
        named = Host.parse(name)
    except InputError:
        if not given["address"]:
            raise
        named = Host(name=name, address=given["address"])
    return replace(
        named,
        address=given["address"] or named.address,
        user=named.user or given["user"] or user_in_address,
        port=parse_port(given["port"]) or named.port,
        key_file=given["key_file"] and os.path.abspath(os.path.expanduser(given["key_file"])),
        cache_dir=given["cache_dir"],
    )


def _expand(pattern: str) -> list[str]:
    """Expand the ranges in a pattern such as `runner-[01:20]`, `rack-[a:c]` or `node[0:10:2]`."""
    if not 0 < len(pattern) <= 500:
        raise not_a_host(pattern)
    pieces = re.split(_RANGE, pattern)
    ranges = [_steps(*pieces[index : index + 3]) for index in range(1, len(pieces), 4)]
    if prod(map(len, ranges)) > MOST_HOSTS:
        raise _too_many()
    return ["".join(map("".join, zip(pieces[::4], (*chosen, "")))) for chosen in product(*ranges)]


def _steps(first: str, last: str, stride: str | None) -> list[str]:
    step, steps = int(stride or 1), []
    if step and first.isalpha() and last.isalpha():
        steps = list(ascii_letters[ascii_letters.index(first) : ascii_letters.index(last) + 1 : step])
    elif step and not first.isalpha() and last.isdigit():
        width = len(first) if first.startswith("0") else 0
        steps = [
            str(number).zfill(width)
            for number in range(int(first or 0), int(last) + 1, step)[: MOST_HOSTS + 1]
        ]
    if not steps:
        raise InputError(f"The range [{first}:{last}] is empty.")
    return steps


def _too_many() -> InputError:
    return TooLargeError(f"There are more hosts than the limit of {MOST_HOSTS:,}.")
