"""The state of this machine at one moment, for agents to query. Each part is read on first use."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

from refcache.base.system.files import read_record, scan
from refcache.base.system.install_places import install_places
from refcache.base.system.mounts import MountTable
from refcache.base.system.processes import Process, all_processes
from refcache.base.system.references import References
from refcache.base.system.systemd_units import Unit
from refcache.base.text import printable
from refcache.base.urls import digest
from refcache.store.config import Settings
from refcache.store.directory import Store


class Machine:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.now = time.time()
        self.problems: dict[str, None] = {}  # a set that keeps its order
        self.lasting: dict[object, Any] = {}  # cached answers that all the Machine objects of one prune share

    @property
    def settings(self) -> Settings:
        return self.store.settings

    def note(self, problem: str) -> None:
        """Tell the admin about something that could not be looked at."""
        self.problems[printable(problem)] = None

    def note_closed(self, what: str) -> None:
        self.note(f"This user can't read {what}. With sudo, refcache would show its workspaces and its jobs.")

    def may_look_at(self, path: str | Path) -> bool:
        return self.store.may_look_at(path)

    def skips(self, proof: str) -> bool:
        """Whether the caller may skip the `JobFolder` that has this proof. Skipping only saves time."""
        return False

    @cached_property
    def mounts(self) -> MountTable:
        return MountTable.ours()

    @cached_property
    def processes(self) -> dict[str, Process]:
        """By process id."""
        return all_processes()

    @cached_property
    def references(self) -> References:
        _, earlier = self.lasting.get(References, (0, None))
        references = References(self.processes, self.mounts, earlier)
        self.lasting[References] = time.monotonic(), references
        return references

    @cached_property
    def set_up_folders(self) -> list[Path]:
        """The folders of the agents that were set up for this cache."""
        records = (read_record(file.path) for file in scan(setup_records(self.store)))
        paths = (str(record.get("path")) for record in records if record.get("host") == os.uname().nodename)
        return [Path(os.path.realpath(path)) for path in paths if path.isprintable()]

    @property
    def named_folders(self) -> list[Path]:
        """Agents' folders that the setting `runners` names, and those that were set up."""
        if "named folders" not in self.lasting:
            named = (Path(os.path.realpath(os.path.expanduser(path))) for path in self.settings.runners)
            self.lasting["named folders"] = [*named, *self.set_up_folders]
        folders: list[Path] = self.lasting["named folders"]
        return folders

    def processes_of(self, *programs: str) -> list[Process]:
        """Return the processes whose program, or whose interpreter's script, has one of these file names."""
        return [process for name in programs for process in self._by_program.get(name, ())]

    @cached_property
    def _by_program(self) -> dict[str, list[Process]]:
        found: dict[str, list[Process]] = {}
        for process in self.processes.values():
            program, *rest = process.arguments[:2]
            for name in {
                word.rpartition("/")[2] for word in (program, *(word for word in rest if "/" in word))
            }:
                found.setdefault(name, []).append(process)
        return found

    def units_matching(self, pattern: str) -> list[Unit]:
        if (Unit, pattern) not in self.lasting:
            self.lasting[Unit, pattern] = Unit.matching(pattern)
        units: list[Unit] = self.lasting[Unit, pattern]
        return units

    def folders_with(self, markers: Iterable[str]) -> list[Path]:
        """Of the folders where programs are usually installed, those that have one of these files."""
        if "install places" not in self.lasting:
            self.lasting["install places"] = list(install_places(self.mounts, self.may_look_at))
        found: list[Path] = []
        for marker in markers:
            if ("marker", marker) not in self.lasting:
                places = (p for p in self.lasting["install places"] if os.access(f"{p}/{marker}", os.F_OK))
                self.lasting["marker", marker] = [Path(os.path.realpath(place)) for place in places]
            found += self.lasting["marker", marker]
        return found


def record_setup(store: Store, folder: Path, *, is_set_up: bool) -> None:
    """Record whether an agent is set up, so that we find it again wherever it is installed."""
    file = setup_records(store) / f"{digest(f'{os.uname().nodename}:{folder}', 16)}.json"
    if is_set_up:
        store.make_dir(file.parent)
        store.write_record(file, {"path": str(folder), "host": os.uname().nodename})
    elif os.access(file.parent, os.W_OK):
        file.unlink(missing_ok=True)


def setup_records(store: Store) -> Path:
    return store.home / "runners"
