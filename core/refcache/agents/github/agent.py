"""GitHub's runner as an agent."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from refcache.agents.agent import Agent, Job, JobFolder, OwnFiles, SetupOptions, SetupPlan, SetupState
from refcache.agents.github.own_files import LOGS, own_files_of, reserve_log_room
from refcache.agents.github.pipelines import Pipelines, read_pipelines
from refcache.agents.github.runner import Runner, folder_of, read_json
from refcache.agents.machine import Machine
from refcache.base.errors import InputError
from refcache.base.system.files import read_small
from refcache.base.system.processes import Process, lineage
from refcache.base.system.systemd_units import Unit
from refcache.base.system.users import JobUser
from refcache.base.text import decode
from refcache.store.directory import Store

# The variables that name a tool cache. The runner takes the first that is set, but setup-python prefers
# AGENT_TOOLSDIRECTORY, so we look at all of them.
_TOOL_VARIABLES = (
    "RUNNER_TOOL_CACHE",
    "RUNNER_TOOLSDIRECTORY",
    "AGENT_TOOLSDIRECTORY",
    "agent.ToolsDirectory",
)


class GitHubRunner(Agent):
    """It builds in `_work/REPOSITORY/REPOSITORY`, and starts a `Runner.Worker` for each job."""

    kind = "github"
    title = "runner"
    markers = (".runner", f"bin/{Runner.LISTENER}", f"_work/{Runner.MAPPINGS}")
    can_be_set_up = has_job_hooks = is_known_to_old_policies = True
    _folder_class: ClassVar[type[Runner]] = Runner
    _units: ClassVar[str] = "actions.runner.*.service"
    # The search for markers follows no links and skips network disks. These usual paths are always tried,
    # even behind a link or on a network disk.
    _usual_places: ClassVar[tuple[str, ...]] = tuple(
        f"{parent}/actions-runner*" for parent in ("~", "/home/*", "/opt", "")
    )

    def __init__(self, path: Path, machine: Machine) -> None:
        super().__init__(path, machine)
        own = machine.processes_of(self._folder_class.LISTENER, self._folder_class.WORKER)
        self._runner = self._folder_class(path, {process.pid: process for process in own})

    @classmethod
    def likely_folders(cls, machine: Machine) -> Iterator[Path]:
        for program in (cls._folder_class.LISTENER, cls._folder_class.WORKER):
            for process in machine.processes_of(program):
                if folder := folder_of(process, program):
                    yield folder
        if cls not in machine.lasting:
            usual = (path for pattern in cls._usual_places for path in glob.glob(os.path.expanduser(pattern)))
            services = (unit.working_directory for unit in Unit.matching(cls._units))
            machine.lasting[cls] = [
                *(Path(os.path.realpath(path)) for path in usual),
                *filter(None, services),
            ]
        yield from machine.lasting[cls]

    @classmethod
    def at(cls, folder: Path, machine: Machine) -> Agent | None:
        # Gitea's and Forgejo's runners give their registration the same name.
        if "uuid" in read_json(folder / ".runner"):
            return None
        # A runner that has only been unpacked has no marker yet, so we look for config.sh. Azure's agent has
        # that file too.
        is_azures = any(os.path.exists(folder / name) for name in (".agent", "bin/Agent.Listener"))
        is_unpacked = os.path.exists(folder / "config.sh") and not is_azures
        return cls(folder, machine) if is_unpacked else super().at(folder, machine)

    @classmethod
    def is_registered_at(cls, folder: Path) -> bool:
        return os.path.lexists(folder / ".runner") and os.path.lexists(folder / ".credentials")

    @cached_property
    def name(self) -> str:
        return self._runner.name

    @cached_property
    def user(self) -> JobUser:
        return self._runner.user

    @cached_property
    def is_running(self) -> bool:
        return bool(self._runner.listener() or self._workers)

    @cached_property
    def work_folders(self) -> list[Path]:
        return [self._runner.work_folder] if self._runner.work_folder else []

    @cached_property
    def _pipelines(self) -> Pipelines:
        pipelines = self._read_pipelines()
        for problem in pipelines.problems:
            self.machine.note(problem)
        return pipelines

    def _read_pipelines(self) -> Pipelines:
        return read_pipelines(self._runner, self.machine.skips)

    def workspaces(self) -> Iterator[JobFolder]:
        server = self._runner.server_url
        # Repositories with the same name but different owners share a folder. The one that ran last has its
        # files there, so we yield it last.
        for found in sorted(self._pipelines.found, key=lambda found: found.last_run):
            url = f"{server}/{found.repository}" if server else found.url
            yield JobFolder(found.folder, found.repository, found.last_run, found.workspace, url, found.file)

    @cached_property
    def _workers(self) -> list[Process]:
        return self._runner.processes_of(self._runner.WORKER)

    def running_jobs(self) -> Iterator[Job]:
        for worker in self._workers:
            folders = self._pipelines.of_job(worker.started)
            yield self.job(
                f"a job on {self.name}", worker.started, *folders, is_waiting=self._waits_for_us(worker)
            )

    @property
    def sees_all_jobs(self) -> bool:
        """Whether the runner is running or has a list of its folders.

        Without that list it has never run a job, so a lease there was not taken by one of its workers.
        """
        return self.is_running or any(
            os.path.isdir(work / self._runner.MAPPINGS) for work in self.work_folders
        )

    def _waits_for_us(self, worker: Process) -> bool:
        """Whether this worker is running our start hook."""
        processes = self.machine.processes
        for process in processes.values():
            words = process.arguments
            if ("job", "start") in zip(words, words[1:]) and "refcache" in " ".join(words):
                for above in lineage(process.pid, processes):
                    if above.pid == worker.pid:
                        return True
                    # A step may call `job start` too. Its script is in _temp, and a hook's is not.
                    if any("/_temp/" in word for word in above.arguments[:5]):
                        break
        return False

    @cached_property
    def variables(self) -> dict[str, str]:
        """The variables from the runner's service, its listener and its `.env`.

        The service's are included because a full disk may have stopped the listener.
        """
        listener = self._runner.listener()
        variables = self._runner.service_variables | (listener.variables if listener else {})
        with suppress(InputError):
            variables |= self._runner.read_env().variables
        # A service takes its PATH from this file whenever it starts, so those folders are needed too.
        saved_path = decode(read_small(self.path / ".path")).strip()
        return variables | {"PATH": ":".join(filter(None, (variables.get("PATH"), saved_path)))}

    def own_files(self) -> Iterable[OwnFiles]:
        return own_files_of(self._runner)

    def bins(self) -> Iterable[Path]:
        return [self.path, self.path / LOGS]

    def tool_caches(self) -> Iterable[Path]:
        named = (str(self.own_tool_cache or ""), *(self.variables.get(name, "") for name in _TOOL_VARIABLES))
        return {Path(os.path.realpath(path)) for path in named if os.path.isabs(path) and os.path.isdir(path)}

    @property
    def own_tool_cache(self) -> Path | None:
        return self.work_folders[0] / "_tool" if self.work_folders else None

    def prepare_for_a_full_disk(self) -> None:
        if self.is_running:
            reserve_log_room(self._runner)

    # A job's end looks for agents too, so the code for `setup` is loaded only where it is needed.

    def plan_setup(self, options: SetupOptions) -> SetupPlan:
        from refcache.agents.github.setup import RunnerSetupPlan, plan_setup

        change = plan_setup(
            self._runner, options.cache_dir, containers=options.containers, admins_path=options.admins_path
        )
        return RunnerSetupPlan(change, asked_for_containers=bool(options.containers))

    def plan_undo(self) -> SetupPlan:
        from refcache.agents.github.setup import RunnerSetupPlan, plan_undo

        return RunnerSetupPlan(plan_undo(self._runner))

    @property
    def cache_dir(self) -> Path | None:
        from refcache.intercept.exec_path import route_of

        routes = (route_of(self._runner.exec_folder(is_released=old)) for old in (False, True))
        return next((route.cache_dir for route in routes if route), None)

    def setup_state(self, store: Store, *, run_git: bool = False) -> SetupState:
        from refcache.agents.github.status import status_of

        return status_of(self._runner, store, self.setup_command(store), run_git=run_git)
