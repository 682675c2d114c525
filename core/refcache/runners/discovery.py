"""Finding this machine's GitHub runners, whether or not they were set up."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from refcache.runners.runner import LISTENER, WORKER, Runner, runner_of
from refcache.store.directory import Store
from refcache.system.files import read_record, read_small, scan
from refcache.system.processes import Process, all_processes

_USUAL_PLACES = ("~/actions-runner*", "/home/*/actions-runner*", "/opt/actions-runner*", "/actions-runner*")
# What `svc.sh install` writes. A full disk may have stopped the service.
_SERVICES = "/etc/systemd/system/actions.runner.*.service"


def find_runners(store: Store, processes: dict[str, Process] | None = None) -> list[Runner]:
    """Those that are named, set up for this cache, running, a service, or in the usual places."""
    running = (
        runner_of(process, program)
        for process in (all_processes() if processes is None else processes).values()
        for program in (LISTENER, WORKER)
    )
    places = (*map(os.path.expanduser, store.settings.runners), *_recorded(store), *_usual(), *_services())
    found = {*filter(None, running), *(Runner(Path(os.path.realpath(place))) for place in places)}
    return [runner for runner in sorted(found) if may_look_at(store, runner.directory) and runner.exists]


def may_look_at(store: Store, path: str | Path) -> bool:
    """Whether the setting `only-under` allows a real path."""
    tops = _real(tuple(map(os.path.expanduser, store.settings.only_under)))
    return not tops or f"{path}/".startswith(tops)


@cache
def _real(folders: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(os.path.realpath(folder).rstrip("/") + "/" for folder in folders)


def _usual() -> Iterator[str]:
    for place in _USUAL_PLACES:
        for path in glob.glob(os.path.expanduser(place)):
            yield path
            # Several runners are often kept in one folder.
            yield from map(os.path.dirname, glob.glob(f"{glob.escape(path)}/*/.runner"))


def _services() -> Iterator[str]:
    for unit in glob.glob(_SERVICES):
        yield from map(os.fsdecode, re.findall(rb"(?m)^WorkingDirectory=(/[^\0\n]*)$", read_small(unit)))


def _recorded(store: Store) -> list[str]:
    records = (read_record(file.path) for file in scan(store.home / "runners"))
    paths = (str(record.get("path")) for record in records if record.get("host") == os.uname().nodename)
    return [path for path in paths if path.isprintable()]
