"""Settings and installed programs that lead into a cache, and would break without it."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from refcache.base.text import decode, printable
from refcache.disk.host import LocalHost
from refcache.disk.item import Reason
from refcache.runners.runner import Runner
from refcache.system.files import read_small, scan

_PROGRAM_FOLDERS = (".local/bin", "bin")
_PROGRAM_ENVIRONMENTS = (".local/share/uv/tools/*", ".local/share/pipx/venvs/*", ".local/pipx/venvs/*")


class Pointer(NamedTuple):
    source: str  # for people. Never a variable's value, which may be a secret
    target: str  # a real path

    @property
    def reason(self) -> Reason:
        return Reason.kept("something installed needs it", printable(self.source), by_name=True)

    def leads_into(self, folder: Path) -> bool:
        return f"{self.target}/".startswith(f"{folder}/")


def pointers_into(folder: Path, host: LocalHost) -> list[Pointer]:
    if __name__ not in host.memo:
        host.memo[__name__] = list(_pointers(host))
    return [pointer for pointer in host.memo[__name__] if pointer.leads_into(folder)]


def _pointers(host: LocalHost) -> Iterator[Pointer]:
    program_folders = {str(home / name) for home in host.users.values() for name in _PROGRAM_FOLDERS}
    for runner in host.runners:
        for name, path in _named_paths(runner, host):
            yield Pointer(f"{name} of {runner.name}", os.path.realpath(path))
            if name == "PATH":
                program_folders.add(path)
        if runner.work_folder:
            for environment in _matches(runner.work_folder, "[!_]*/*/.venv"):
                yield from _linked_packages(environment)
    for folder in sorted(program_folders):
        with suppress(OSError):
            links = (entry.path for entry in scan(folder) if entry.is_symlink())
            yield from (Pointer(link, os.path.realpath(link)) for link in links)
    for home in host.users.values():
        for pattern in _PROGRAM_ENVIRONMENTS:
            for environment in _matches(home, pattern):
                yield Pointer(str(environment), os.path.realpath(environment / "bin/python"))
                yield from _linked_packages(environment)


def _named_paths(runner: Runner, host: LocalHost) -> Iterator[tuple[str, str]]:
    # A service takes its PATH from this file as it starts.
    saved_path = decode(read_small(runner.directory / ".path")).strip()
    for name, value in (*host.variables[runner].items(), ("PATH", saved_path)):
        if name not in ("PWD", "OLDPWD") and "\0" not in value:
            yield from ((name, path) for path in value.split(":") if os.path.isabs(path))


def _linked_packages(environment: Path) -> Iterator[Pointer]:
    """With `link-mode = "symlink"`, uv installs links into its cache. A few packages tell for all."""
    for file in _matches(environment, "lib/python*/site-packages/*.dist-info/METADATA", 5):
        yield Pointer(str(environment), os.path.realpath(file))


def _matches(folder: Path, pattern: str, limit: int | None = None) -> list[Path]:
    try:
        return list(islice(folder.glob(pattern), limit))
    except OSError:
        return []
