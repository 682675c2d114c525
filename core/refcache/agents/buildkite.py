"""Buildkite's agent, which builds in BUILD-PATH/AGENT/ORG/PIPELINE."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from refcache.agents.agent import Agent, Job, JobFolder, SetupOptions, SetupPlan, SetupState
from refcache.agents.machine import Machine
from refcache.agents.this_job import job_name
from refcache.base.errors import InputError
from refcache.base.system.files import folder_names, last_change, read_small
from refcache.base.system.processes import Process, flag_in
from refcache.base.system.users import JobUser
from refcache.base.text import decode, printable
from refcache.store.directory import Store

_PROGRAM, _CONFIG = "buildkite-agent", "buildkite-agent.cfg"
_SYSTEM_FOLDERS = ("/usr/local/etc/buildkite-agent", "/etc/buildkite-agent")
# In its folder's name, the agent replaces any character but these with a dash. Buildkite's slugs have only
# these characters.
_NAME_CHARACTERS = "A-Za-z0-9-"
_KEYS = ("build-path", "hooks-path", "git-mirrors-path", "plugins-path")


class _Instance(NamedTuple):
    """One process, service or config file of the agent.

    We keep only the paths from its settings, since the other settings include its token.
    """

    folder: Path  # the folder of its config file, or else its build path
    paths: dict[str, Path]  # by the setting's name, such as build-path
    user: JobUser | None
    variables: Mapping[str, str]
    process: Process | None = None


class Buildkite(Agent):
    kind = "buildkite"
    markers = (_CONFIG, f".{_PROGRAM}/{_CONFIG}")
    can_be_set_up = True

    def __init__(self, path: Path, machine: Machine, instances: Sequence[_Instance] = ()) -> None:
        super().__init__(path, machine)
        self._instances = instances

    @classmethod
    def find(cls, machine: Machine) -> Iterator[Agent]:
        folders = (*machine.named_folders, *machine.folders_with(cls.markers), *map(Path, _SYSTEM_FOLDERS))
        return (agent for agent in cls._all(folders, machine) if machine.may_look_at(agent.path))

    @classmethod
    def at(cls, folder: Path, machine: Machine) -> Agent | None:
        named = (folder, folder / f".{_PROGRAM}")
        agents = cls._all([folder, *map(Path, _SYSTEM_FOLDERS)], machine)
        return next((agent for agent in agents if agent.path in named or folder in agent.work_folders), None)

    @classmethod
    def _all(cls, folders: Sequence[Path], machine: Machine) -> list[Buildkite]:
        """Return the agents that are running, have a service, or have a config in one of the folders."""
        found = []
        for process in machine.processes_of(_PROGRAM):
            if "start" in process.arguments[1:3] and not process.is_in_a_container:
                found.append(_instance(process.arguments, process.variables, process.user, machine, process))
        for unit in machine.units_matching(f"{_PROGRAM}*.service"):
            found.append(_instance(unit.command, unit.variables, unit.user, machine))
        for config in (folder / marker for folder in folders for marker in cls.markers):
            if os.path.isfile(config):
                found.append(_instance(["--config", str(config)], {}, None, machine))
        by_folder: dict[Path, list[_Instance]] = {}
        for instance in filter(None, found):
            by_folder.setdefault(instance.folder, []).append(instance)
        return [cls(folder, machine, instances) for folder, instances in sorted(by_folder.items())]

    @cached_property
    def name(self) -> str:
        return printable(self.path.name.lstrip("."))

    @cached_property
    def user(self) -> JobUser:
        known = next((instance.user for instance in self._instances if instance.user), None)
        if known:
            return known
        # Choose root only if root owns all of these, since the config's owner can name any build path.
        owners = []
        for path in (self.path / _CONFIG, *self.work_folders):
            with suppress(OSError):
                owners.append(JobUser.owning(path.lstat()))
        return next((owner for owner in owners if owner.uid), None) or super().user

    @cached_property
    def is_running(self) -> bool:
        return bool(self._bootstraps) or any(instance.process for instance in self._instances)

    @cached_property
    def work_folders(self) -> list[Path]:
        return self._paths("build-path")

    def _paths(self, key: str) -> list[Path]:
        return list(dict.fromkeys(each.paths[key] for each in self._instances if key in each.paths))

    def workspaces(self) -> Iterator[JobFolder]:
        """Yield each AGENT/ORG/PIPELINE folder. Only its position shows that a folder is a workspace.

        The agent's mirrors are left out, since checkouts may borrow from them.
        """
        not_builds = [
            *self._paths("git-mirrors-path"),
            *self._paths("plugins-path"),
            *self._paths("hooks-path"),
        ]
        for build_path in self.work_folders:
            # Skip a build path that is or contains a home, since people keep folders of any name there.
            if (self.user.home() or self.path).is_relative_to(build_path):
                self.machine.note(
                    f"The workspaces of {self.name} are left out, since a home is inside its build-path."
                )
                continue
            organizations = (each for agent in _named_folders(build_path) for each in _named_folders(agent))
            for folder in (each for organization in organizations for each in _named_folders(organization)):
                if not (self.machine.skips(str(folder)) or any(map(folder.is_relative_to, not_builds))):
                    project = f"{folder.parent.name}/{folder.name}"
                    yield JobFolder(folder, project, last_change(folder), proof=folder)

    @cached_property
    def _bootstraps(self) -> list[Process]:
        """The agent's `bootstrap` processes, one for each job.

        A process whose variables we can't read may belong to any agent, so it is included.
        """
        running = (each for each in self.machine.processes_of(_PROGRAM) if "bootstrap" in each.arguments[1:3])
        named = ((process, process.variables.get("BUILDKITE_BUILD_PATH")) for process in running)
        return [process for process, path in named if not path or _real(path) in self.work_folders]

    def running_jobs(self) -> Iterator[Job]:
        for process in self._bootstraps:
            variables = process.variables
            names = [
                variables.get(f"BUILDKITE_{name}", "")
                for name in ("AGENT_NAME", "ORGANIZATION_SLUG", "PIPELINE_SLUG")
            ]
            if not all(names):
                yield self.job(f"a job on {self.name}", process.started, *self.work_folders)
                continue
            names[0] = re.sub(f"[^{_NAME_CHARACTERS}]", "-", names[0])
            folders = [build_path.joinpath(*names) for build_path in self.work_folders]
            if chosen := variables.get("BUILDKITE_BUILD_CHECKOUT_PATH"):
                folders.append(_real(chosen))
            yield self.job(job_name(variables) or names[2], process.started, *folders)

    @cached_property
    def variables(self) -> dict[str, str]:
        return {name: value for each in reversed(self._instances) for name, value in each.variables.items()}

    # `setup` adds lines to the `environment` hook, which every job reads anew.

    @property
    def _hooks(self) -> list[Path]:
        return [folder / "environment" for folder in self._paths("hooks-path")]

    @property
    def _git_folder(self) -> Path:
        from refcache.agents.file_setup import git_folder_in

        return git_folder_in(self.work_folders[0])

    def plan_setup(self, options: SetupOptions) -> SetupPlan:
        from refcache.agents.file_setup import FileSetupPlan, shell_lines, with_lines

        if not self._hooks:
            raise InputError(f"{self.name} has no hooks-path.", f"Set one in its {_CONFIG}, and restart it.")
        lines = shell_lines(self._git_folder, options.cache_dir)
        edits = [with_lines(hook, lines, new_mode=0o755) for hook in self._hooks]
        for edit in edits:
            first_line = (edit.before or b"").partition(b"\n")[0]
            if first_line.startswith(b"#!") and not re.search(rb"[/ ](ba|da|k|z)?sh\b", first_line):
                raise InputError(
                    f"{edit.path} is not a shell script, so refcache can't add lines to it.",
                    "Make it put the folder that `refcache env --path` prints on PATH.",
                )
        return FileSetupPlan(self, self._git_folder, edits, options.cache_dir)

    def plan_undo(self) -> SetupPlan:
        from refcache.agents.file_setup import FileSetupPlan, with_lines

        return FileSetupPlan(self, self._git_folder, [with_lines(hook, ()) for hook in self._hooks], None)

    @property
    def cache_dir(self) -> Path | None:
        from refcache.agents.file_setup import cache_behind

        return cache_behind(self._git_folder)

    def setup_state(self, store: Store, *, run_git: bool = False) -> SetupState:
        from refcache.agents.file_setup import state_of

        return state_of(self, self._git_folder, self._hooks, store, run_git=run_git)


def _instance(
    command: Sequence[str],
    variables: Mapping[str, str],
    user: JobUser | None,
    machine: Machine,
    process: Process | None = None,
) -> _Instance | None:
    """Read an agent's paths. A flag overrides a variable, and a variable overrides the config file."""
    home = str((user and user.home(variables.get("HOME", ""))) or "")
    named = flag_in(command, "--config") or variables.get("BUILDKITE_AGENT_CONFIG")
    places = (os.path.dirname(command[0]) if command else "", f"{home}/.{_PROGRAM}", *_SYSTEM_FOLDERS)
    usual = (f"{place}/{_CONFIG}" for place in places if os.path.isabs(place))
    folder = process.folder if process else ""
    config = os.path.join(folder, named) if named else next(filter(os.path.isfile, usual), "")
    if config and not machine.may_look_at(_real(config)):
        return None
    if os.path.exists(config) and not os.access(config, os.R_OK):
        machine.note_closed(f"the Buildkite agent's {config}")
    home = home or (str(Path(config).parents[1]) if f"/.{_PROGRAM}/" in config else "")
    saved, paths = _read_config(config) if config else {}, {}
    for key in _KEYS:
        variable = f"BUILDKITE_{key.upper().replace('-', '_')}"
        text = flag_in(command, f"--{key}") or variables.get(variable) or saved.get(key, "")
        text = re.sub(r"^(~|\$HOME|\$\{HOME\})(?=/|$)", lambda found: home or found[0], text)
        if text and "$" not in text and os.path.isabs(path := os.path.join(folder, text)):
            paths[key] = _real(path)
    if "build-path" not in paths:
        if os.access(config, os.R_OK):
            machine.note(f"The Buildkite agent's {config} has no build-path that refcache understands.")
        return None
    return _Instance(
        _real(os.path.dirname(config)) if config else paths["build-path"], paths, user, variables, process
    )


def _read_config(path: str) -> dict[str, str]:
    """Lines of `key="value"`, or `key: value`. Only the keys that are paths are kept."""
    found = {}
    for line in decode(read_small(_real(path))).lstrip("\ufeff").splitlines():
        setting = re.match(r"""\s*(?:export\s+)?([\w-]+)\s*[=:]\s*(?:"([^"]*)"|'([^']*)'|([^#]*))""", line)
        if setting and setting[1] in _KEYS and line.replace("\t", " ").isprintable():
            found[setting[1]] = (setting[2] or setting[3] or setting[4] or "").strip()
    return found


def _named_folders(parent: Path) -> list[Path]:
    """Return the subfolders whose names the agent could have chosen.

    A checkout above the level of a pipeline is someone's own, so nothing inside it is returned.
    """
    if os.path.lexists(parent / ".git"):
        return []
    return [
        parent / name for name in sorted(folder_names(parent)) if re.fullmatch(f"[{_NAME_CHARACTERS}]+", name)
    ]


def _real(path: str) -> Path:
    return Path(os.path.realpath(path))
