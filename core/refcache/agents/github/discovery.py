"""Finding this machine's GitHub runners, whether or not they were set up."""

from __future__ import annotations

import glob
import os
from functools import cache, partial
from pathlib import Path

from refcache.agents.github.runner import LISTENER, WORKER, Runner, is_marked_as_a_runner, runner_of
from refcache.base.system.files import read_record, scan
from refcache.base.system.install_places import install_places
from refcache.base.system.mounts import MountTable
from refcache.base.system.processes import Process, all_processes
from refcache.base.system.systemd_units import Unit
from refcache.store.directory import Store

# A search follows no link and leaves out network disks. Under its usual name, a runner is found there too.
_USUAL_PLACES = ("~/actions-runner*", "/home/*/actions-runner*", "/opt/actions-runner*", "/actions-runner*")


def find_runners(
    store: Store, processes: dict[str, Process] | None = None, installed: list[Path] | None = None
) -> list[Runner]:
    """Those that are running or installed. `installed` is an earlier answer of `installed_runners`."""
    processes = all_processes() if processes is None else processes
    running = (
        runner_of(process, program) for process in processes.values() for program in (LISTENER, WORKER)
    )
    folders = {runner.directory for runner in running if runner}
    folders.update(installed_runners(store) if installed is None else installed)
    runners = (Runner(folder, processes) for folder in sorted(folders) if may_look_at(store, folder))
    return [runner for runner in runners if runner.exists]


def installed_runners(store: Store) -> list[Path]:
    """The folders that the settings, `setup` or a service name, and those that a search finds."""
    services = (unit.working_directory for unit in Unit.matching("actions.runner.*.service"))
    usual = (path for pattern in _USUAL_PLACES for path in glob.glob(os.path.expanduser(pattern)))
    searched = filter(is_marked_as_a_runner, install_places(MountTable.ours(), partial(may_look_at, store)))
    named = map(os.path.expanduser, store.settings.runners)
    places = (*named, *_recorded(store), *map(str, filter(None, services)), *usual, *searched)
    return [Path(os.path.realpath(place)) for place in places]


def may_look_at(store: Store, path: str | Path) -> bool:
    """Whether the setting `only-under` allows a real path."""
    tops = _real(tuple(map(os.path.expanduser, store.settings.only_under)))
    return not tops or f"{path}/".startswith(tops)


@cache
def _real(folders: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(os.path.realpath(folder).rstrip("/") + "/" for folder in folders)


def _recorded(store: Store) -> list[str]:
    records = (read_record(file.path) for file in scan(store.home / "runners"))
    paths = (str(record.get("path")) for record in records if record.get("host") == os.uname().nodename)
    return [path for path in paths if path.isprintable()]
