"""Jenkins: an agent's root folder, or the controller's own node. Both build in `workspace/FOLDER…/JOB`."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from refcache.agents.agent import Agent, Job, JobFolder, OwnFiles, SetupOptions, SetupPlan, SetupState
from refcache.agents.machine import Machine
from refcache.agents.this_job import job_name
from refcache.base.errors import InputError
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.base.reasons import Reason
from refcache.base.system import systemd_units
from refcache.base.system.files import folder_names, is_real_dir, last_change, read_small, scan
from refcache.base.system.processes import Process, flag_in
from refcache.base.system.systemd_units import Unit, unit_word
from refcache.base.system.users import JobUser
from refcache.base.text import decode, printable
from refcache.git.environment import without_shims
from refcache.store.directory import Store

if TYPE_CHECKING:
    from refcache.agents.file_setup import Edit

_AGENT_PROGRAMS = (
    "agent.jar",
    "remoting.jar",
    "slave.jar",
    "hudson.remoting.jnlp.Main",
    "hudson.remoting.Launcher",
)
_CONTROLLER_PROGRAMS = ("jenkins.war", "jenkins")
# `JOB@2` is not among these: it is the workspace of a second build of the same job.
_SIBLINGS = ("@tmp", "@script", "@script@tmp", "@libs")
_LEFT_BY_CLEANUP = r"(.+)_ws-cleanup_[0-9]+"
_DEEPEST_FOLDER = 6
_HEARTBEAT_SECONDS = 15  # a shell step touches its log every 3 seconds
# Jenkins leaves one of these in each tool that it has downloaded itself.
_DOWNLOAD_MARKERS = (".installedFrom", ".timestamp")
_DROP_IN = "refcache.conf"
_SYSTEMDS_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class Jenkins(Agent):
    kind = "jenkins"
    title = "Jenkins node"
    markers = ("remoting/jarCache", "remoting/logs", "workspace/workspaces.txt", "secret.key.not-so-secret")
    can_be_set_up = True

    @classmethod
    def likely_folders(cls, machine: Machine) -> Iterator[Path]:
        yield from filter(None, map(_root_of_process, machine.processes_of("java")))
        yield from filter(None, map(_root_of_unit, machine.units_matching("*jenkins*.service")))

    @classmethod
    def at(cls, folder: Path, machine: Machine) -> Agent | None:
        agent = cls(folder, machine)
        if (agent._jvm or agent._unit) and os.access(folder, os.R_OK):
            return agent
        # In a folder that the admin named, a job's `@tmp` folder is proof enough.
        has_job = folder in machine.named_folders and any(folder.glob("workspace/*@tmp"))
        return agent if has_job else super().at(folder, machine)

    @cached_property
    def _jvm(self) -> Process | None:
        return next(
            (each for each in self.machine.processes_of("java") if _root_of_process(each) == self.path), None
        )

    @cached_property
    def _unit(self) -> Unit | None:
        units = self.machine.units_matching("*jenkins*.service")
        return next((unit for unit in units if _root_of_unit(unit) == self.path), None)

    @cached_property
    def user(self) -> JobUser:
        if known := (self._jvm and self._jvm.user) or (self._unit and self._unit.user):
            return known
        owners = []
        for path in (self.path / "workspace", self.path):
            with suppress(OSError):
                owners.append(JobUser.owning(path.lstat()))
        return next((owner for owner in owners if owner.uid), None) or super().user

    @cached_property
    def is_running(self) -> bool:
        return self._jvm is not None

    @cached_property
    def work_folders(self) -> list[Path]:
        return [Path(os.path.realpath(self.path / "workspace"))]

    @property
    def sees_all_jobs(self) -> bool:
        """Between steps, and while a pipeline waits for input, nothing on the machine shows a job."""
        return False

    def workspaces(self) -> list[JobFolder]:
        return self._workspaces

    @cached_property
    def _workspaces(self) -> list[JobFolder]:
        (top,) = self.work_folders
        # For each multibranch job: a line with its name, and a line with the name of its folder.
        lines = decode(read_small(top / "workspaces.txt")).splitlines()
        return list(self._workspaces_in(top, dict(zip(lines[1::2], lines[::2])), depth=1))

    def _workspaces_in(self, parent: Path, indexed: Mapping[str, str], depth: int) -> Iterator[JobFolder]:
        """Yield the workspaces in `parent`.

        People keep other things here too, so a folder counts only if something that Jenkins wrote proves it.
        """
        (top,), names = self.work_folders, folder_names(parent)
        for name in sorted(names):
            folder = parent / name
            owner = re.sub(r"(@tmp|@script|@libs)+$", "", name)
            is_a_sibling = any(name.endswith(end) and name.removesuffix(end) in names for end in _SIBLINGS)
            if is_a_sibling or self.machine.skips(str(folder)):
                continue
            siblings = tuple(parent / (name + suffix) for suffix in _SIBLINGS if name + suffix in names)
            first_build = re.sub(r"@[0-9]+$", "", owner)
            leftover = re.fullmatch(_LEFT_BY_CLEANUP, name)
            if siblings or leftover or owner != name or first_build in indexed:
                project = indexed.get(first_build) or str((parent / first_build).relative_to(top))
                project += name[len(first_build) :]
                yield JobFolder(
                    folder, project, last_change(folder, *siblings), proof=folder, siblings=siblings
                )
            elif depth < _DEEPEST_FOLDER and not os.path.lexists(folder / ".git"):
                with suppress(PermissionError):
                    yield from self._workspaces_in(folder, {}, depth + 1)

    def running_jobs(self) -> Iterator[Job]:
        """The jobs that are running a step now."""
        jobs: dict[Path, Job] = {}
        # A step's process outlives the JVM, so it is known by its variables and not by its parent.
        for process in self.machine.processes.values():
            variables = process.variables
            if variables.keys() & {"JENKINS_NODE_COOKIE", "HUDSON_COOKIE"} and variables.get("WORKSPACE"):
                folder = Path(os.path.realpath(variables["WORKSPACE"]))
                if self.work_folder_around(folder):
                    name = job_name(variables) or f"a job on {self.name}"
                    jobs.setdefault(folder, self.job(name, process.started, folder))
        with suppress(OSError):
            for found in self._workspaces:
                for step in Path(f"{found.root}@tmp").glob("durable-*"):
                    if self.machine.now - last_change(step / "jenkins-log.txt") < _HEARTBEAT_SECONDS:
                        jobs.setdefault(found.root, self.job(found.project, last_change(step), found.root))
        return iter(jobs.values())

    @cached_property
    def variables(self) -> dict[str, str]:
        return (self._unit.variables if self._unit else {}) | (self._jvm.variables if self._jvm else {})

    def own_files(self) -> Iterator[OwnFiles]:
        tools = self.path / "tools"
        installers = folder_names(tools) if is_real_dir(tools) else set()
        for installer in sorted(installers):
            for name in sorted(folder_names(tools / installer)):
                if any(os.path.exists(tools / installer / name / marker) for marker in _DOWNLOAD_MARKERS):
                    yield _Tool(tools / installer / name, printable(name), kind="tool")
        if is_real_dir(self.path / "remoting"):
            if is_real_dir(jars := self.path / "remoting/jarCache") and scan(jars):
                yield _JarCache(jars, "jar cache", cost="The agent downloads it again as it starts.")
            if is_real_dir(logs := self.path / "remoting/logs"):
                yield _Logs(logs, "logs")

    def bins(self) -> list[Path]:
        return [self.path / "tools", self.path / "remoting"]

    # The git plugin runs the git on the JVM's own PATH. So `setup` changes whatever starts the JVM.

    @property
    def _git_folder(self) -> Path:
        from refcache.agents.file_setup import git_folder_in

        return git_folder_in(self.path)

    def _edits(self, cache_dir: Path | None) -> list[Edit]:
        from refcache.agents.file_setup import profile_edits, shell_lines, with_lines

        if self._unit:
            path = without_shims(self.variables.get("PATH", "")) or _SYSTEMDS_PATH
            values = (f"PATH={self._git_folder}:{path}", f"REFCACHE_DIR={cache_dir}")
            lines = (
                ["[Service]", *(f"Environment={unit_word(value)}" for value in values)] if cache_dir else []
            )
            return [with_lines(systemd_units.SYSTEM_UNITS / f"{self._unit.name}.d" / _DROP_IN, lines)]
        if not (home := self.user.home(self.variables.get("HOME", ""))):
            raise InputError(f"The user of {self.name} has no home, so refcache has no file to set PATH in.")
        lines = shell_lines(self._git_folder, cache_dir) if cache_dir else []
        # Over SSH, bash reads only .bashrc, which usually returns early if there is no terminal.
        return [with_lines(home / ".bashrc", lines, at_top=True), *profile_edits(home, lines)]

    @property
    def _how_to_restart(self) -> str:
        if self._unit:
            return f"sudo systemctl daemon-reload && sudo systemctl restart {self._unit.name}"
        return "disconnect it in Jenkins and launch it again, or start it from a new login shell"

    def plan_setup(self, options: SetupOptions) -> SetupPlan:
        limit = "In Jenkins, JGit and a git tool with a full path go without the cache."
        return self._plan(options.cache_dir, limit)

    def plan_undo(self) -> SetupPlan:
        return self._plan(None)

    def _plan(self, cache_dir: Path | None, *limits: str) -> SetupPlan:
        from refcache.agents.file_setup import FileSetupPlan

        return FileSetupPlan(
            self,
            self._git_folder,
            self._edits(cache_dir),
            cache_dir,
            restart=self._how_to_restart,
            is_stopped=not (self._jvm or self._unit),
            limits=limits,
        )

    @property
    def cache_dir(self) -> Path | None:
        from refcache.agents.file_setup import cache_behind

        return cache_behind(self._git_folder)

    def setup_state(self, store: Store, *, run_git: bool = False) -> SetupState:
        from refcache.agents.file_setup import state_of

        try:
            files = [edit.path for edit in self._edits(None)]
        except InputError as error:
            return SetupState(False, f"can't be checked. {error}")
        state = state_of(self, self._git_folder, files, store, run_git=run_git)
        path = self._jvm.variables.get("PATH") if self._jvm else None
        if not state.problem and path and str(self._git_folder) not in path.split(":"):
            problem = (
                f"was not started with refcache's git on its PATH. To restart it: {self._how_to_restart}"
            )
            return SetupState(True, problem, needs_restart=True)
        return state


class _Tool(OwnFiles):
    may_be_pointed_into = True

    @property
    def bin(self) -> Path:
        return self.path.parents[1]


class _JarCache(OwnFiles):
    def why_needed(self, agent: Agent, jobs: Sequence[Job]) -> Reason | None:
        """Keep the cache while the agent runs, since it remembers which jars it has and opens them later."""
        return Reason.in_use("the agent is running") if agent.is_running else super().why_needed(agent, jobs)


class _Logs(OwnFiles):
    def parts(self, agent: Agent, jobs: Sequence[Job]) -> list[Path]:
        """Return the rotated logs. `remoting.log.0` stays, since it is being written."""
        old = (entry for entry in scan(self.path) if re.fullmatch(r"remoting\.log\.[1-9][0-9]*", entry.name))
        return sorted(Path(entry.path) for entry in old if not os.path.exists(f"{entry.path}.lck"))

    def watched(self) -> list[Path]:
        return []

    def why_needed(self, agent: Agent, jobs: Sequence[Job]) -> Reason | None:
        return None


def _root_of_process(process: Process) -> Path | None:
    if not any(os.path.basename(word) in (*_AGENT_PROGRAMS, "jenkins.war") for word in process.arguments):
        return None
    if process.is_in_a_container:
        return None
    return _root_of(process.arguments, process.variables, process.folder, process.user)


def _root_of_unit(unit: Unit) -> Path | None:
    return _root_of(unit.command, unit.variables, str(unit.working_directory or ""), unit.user)


def _root_of(
    command: Sequence[str], variables: Mapping[str, str], folder: str, user: JobUser | None
) -> Path | None:
    programs = set(map(os.path.basename, command))
    if not programs.isdisjoint(_AGENT_PROGRAMS):
        # Other programs have an agent.jar too, so without the flag the folder must have Jenkins's workspaces.
        root = flag_in(command, "-workDir") or (folder if os.path.isdir(f"{folder}/workspace") else "")
    elif not programs.isdisjoint(_CONTROLLER_PROGRAMS):
        home = user and user.home(variables.get("HOME", ""))
        usual = next(filter(os.path.isdir, (f"{home}/.jenkins", "/var/lib/jenkins")), "")
        root = flag_in(command, "-DJENKINS_HOME") or variables.get("JENKINS_HOME") or usual
    else:
        return None
    root = os.path.join(folder, root) if root else ""
    return Path(os.path.realpath(root)) if os.path.isabs(root) else None
