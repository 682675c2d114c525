"""GitLab Runner as an agent. Its folder is the daemon's working directory."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from refcache.agents.agent import (
    Agent,
    Job,
    JobFolder,
    JobVolume,
    OwnFiles,
    SetupOptions,
    SetupPlan,
    SetupState,
)
from refcache.agents.gitlab import containers
from refcache.agents.gitlab.daemons import (
    USERS_CONFIG,
    Daemon,
    read_runners,
    started_daemons,
    stopped_daemons,
)
from refcache.agents.gitlab.shell_jobs import JOB_FILE, CacheArchive, job_folders, open_traces, stages_of
from refcache.agents.machine import Machine
from refcache.agents.this_job import job_name
from refcache.base.errors import InputError
from refcache.base.events import Work
from refcache.base.system.files import last_change
from refcache.base.system.processes import Process
from refcache.base.system.users import JobUser
from refcache.docker.objects import Container
from refcache.store.directory import Store

_NO_USER = -1  # a job in a container uses no user's files on this machine
_DOCKER_SECONDS = 4
_CLOCK_SLACK = 1


class GitLabRunner(Agent):
    kind = "gitlab"
    title = "runner"
    markers = ("builds", USERS_CONFIG)
    can_be_set_up = makes_volumes = True

    def __init__(self, path: Path, machine: Machine, daemons: Iterable[Daemon] = ()) -> None:
        super().__init__(path, machine)
        self._daemons = list(daemons)

    @classmethod
    def find(cls, machine: Machine) -> Iterator[Agent]:
        account = JobUser.named("gitlab-runner")
        home = account and account.home()
        folders = {*machine.named_folders, *machine.folders_with(cls.markers), *([home] if home else [])}
        return iter(cls._all(filter(machine.may_look_at, folders), machine, only_allowed=True))

    @classmethod
    def at(cls, folder: Path, machine: Machine) -> Agent | None:
        """The admin may name its working directory, the folder of its config, or that of its builds."""
        for agent in cls._all([folder], machine, only_allowed=False):
            if folder in (agent.path, *agent.work_folders, *(config.parent for config in agent.configs)):
                return agent
        return None

    @classmethod
    def _all(cls, folders: Iterable[Path], machine: Machine, *, only_allowed: bool) -> list[GitLabRunner]:
        by_folder: dict[Path, list[Daemon]] = {}
        for daemon in started_daemons(machine):
            if not only_allowed or machine.may_look_at(daemon.folder):
                by_folder.setdefault(daemon.folder, []).append(daemon)
        agents = [cls(folder, machine, daemons) for folder, daemons in by_folder.items()]
        for daemon in stopped_daemons(sorted(set(folders) - by_folder.keys())):
            agent = cls(daemon.folder, machine, [daemon])
            # A running daemon may have this config, or keep its builds here.
            known = any(
                daemon.config in each.configs or agent.work_folders[0] in each.work_folders for each in agents
            )
            if not known and (daemon.config or agent._has_built()):
                agents.append(agent)
        return agents

    def _has_built(self) -> bool:
        """Whether a GitLab Runner has built here.

        Many folders are called `builds`, so we require the runner's git template, or a job's cache, as proof.
        """
        with suppress(OSError):
            proofs = (found.proof for found in job_folders(self.path / "builds", Machine(self.machine.store)))
            if any(proof and os.path.isdir(proof / "git-template") for proof in proofs):
                return True
            has_slots = any(self.path.glob("builds/*/[0-9]"))
            return has_slots and any(CacheArchive.all_in(self.path / "cache"))
        return False

    # Its config

    @property
    def configs(self) -> list[Path]:
        return list(dict.fromkeys(daemon.config for daemon in self._daemons if daemon.config))

    @cached_property
    def runners(self) -> list[dict[str, Any]] | None:
        """The `[[runners]]` of its config.

        None if the config can't be read, as when it is root's and we are an ordinary user.
        """
        runners = None
        for config in self.configs:
            try:
                if os.access(config, os.R_OK):
                    runners = [*(runners or []), *read_runners(config)]
            except InputError as error:
                self.machine.note(f"{error.message} Only the usual folders of {self.name} are looked at.")
        return runners

    def _folders(self, key: str, usual: str) -> list[Path]:
        on_this_machine = (runner for runner in self.runners or () if runner.get("executor") == "shell")
        named = [str(runner.get(key) or usual) for runner in on_this_machine]
        paths = (os.path.realpath(self.path / path) for path in (*named, usual) if path.isprintable())
        return [Path(path) for path in dict.fromkeys(paths) if path != "/"]

    @cached_property
    def user(self) -> JobUser:
        if known := next((daemon.user for daemon in self._daemons if daemon.user), None):
            return known
        # Choose root only if root owns all of these, since the config's owner can name any folder.
        owners = []
        for path in (*self.configs, self.path / "builds", self.path):
            with suppress(OSError):
                owners.append(JobUser.owning(path.lstat()))
        return next((owner for owner in owners if owner.uid), None) or super().user

    @property
    def has_shell_jobs(self) -> bool:
        return self.runners is None or any(runner.get("executor") == "shell" for runner in self.runners)

    @property
    def users(self) -> list[JobUser]:
        return [self.user] if self.has_shell_jobs else []

    @property
    def home(self) -> Path | None:
        return None if self.path == Path("/") else self.path

    @cached_property
    def variables(self) -> dict[str, str]:
        """The variables that its jobs get.

        They inherit the daemon's, except those that a login shell resets.
        """
        variables = {
            name: value for each in reversed(self._daemons) for name, value in each.variables.items()
        }
        if not (self._processes and self._processes[0].user == self.user):
            variables.pop("HOME", None)
        for runner in self.runners or ():
            listed = runner.get("environment") if runner.get("executor") == "shell" else None
            pairs = (str(pair).partition("=") for pair in (listed if isinstance(listed, list) else ()))
            variables |= {name: value for name, _, value in pairs}
        return variables

    # Its folders

    @cached_property
    def work_folders(self) -> list[Path]:
        return self._folders("builds_dir", "builds")

    def workspaces(self) -> list[JobFolder]:
        return self._workspaces

    @cached_property
    def _workspaces(self) -> list[JobFolder]:
        return [found for builds in self.work_folders for found in job_folders(builds, self.machine)]

    def own_files(self) -> Iterator[OwnFiles]:
        for folder in filter(self.machine.may_look_at, self.bins()):
            yield from CacheArchive.all_in(folder)

    def bins(self) -> list[Path]:
        return self._folders("cache_dir", "cache")

    # Its jobs

    @property
    def _processes(self) -> list[Process]:
        return [daemon.process for daemon in self._daemons if daemon.process]

    @cached_property
    def is_running(self) -> bool:
        return bool(self._processes)

    @cached_property
    def _traces(self) -> list[int | None]:
        return [open_traces(process) for process in self._processes]

    @property
    def sees_all_jobs(self) -> bool:
        """Whether we can read the daemon's open files. Between two stages, only those show a job."""
        return None not in self._traces

    def running_jobs(self) -> list[Job]:
        if not self._processes:
            return []
        stages = [stage for process in self._processes for stage in stages_of(process, self.machine)]
        expected = max(len(stages), sum(filter(None, self._traces)))
        jobs = []
        with suppress(PermissionError):
            for found in self._workspaces:
                own = (found.root, *found.siblings)
                inside = (
                    s for s in stages if any(place.is_relative_to(f) for place in s.places for f in own)
                )
                if stage := next(inside, None):
                    jobs.append(
                        self.job(job_name(stage.variables) or found.project, stage.started, found.root)
                    )
                elif (written := self._job_file_time(found)) is not None:
                    jobs.append(self.job(found.project, written, found.root))
        if expected > len(jobs) or not self.sees_all_jobs:
            jobs += self._docker_jobs()
        # A job that is starting, or between two stages, could be in any folder.
        if expected > len(jobs):
            started = min(process.started for process in self._processes)
            jobs.append(self.job(f"a job on {self.name}", started, *self.work_folders))
        return jobs

    def _job_file_time(self, found: JobFolder) -> float | None:
        """Return when the job's file was written, or None if it is missing or older than the daemon.

        An older file was left by a job that was killed together with an earlier daemon.
        """
        written = last_change(found.proof / JOB_FILE) if found.proof else 0
        return written if written > min(each.started for each in self._processes) - _CLOCK_SLACK else None

    def _docker_jobs(self) -> list[Job]:
        if self.runners is not None and not any(map(containers.uses_docker, self.runners)):
            return []
        from refcache.docker.connection import EngineError
        from refcache.docker.engine import Engine
        from refcache.docker.sockets import find_sockets

        jobs: dict[str, Job] = {}
        for socket in find_sockets([os.environ, self.variables], {}, self.machine.may_look_at):
            with suppress(EngineError):
                for container in Engine(socket, Work(), _DOCKER_SECONDS).containers():
                    if job := self.job_of_container(container, self.machine):
                        earliest = min(job, jobs.get(job.name, job), key=lambda each: each.started)
                        jobs[job.name] = earliest._replace(agent=self)
        # A job that was killed with an earlier daemon must not pass for one of this daemon's.
        started = min(process.started for process in self._processes) - _CLOCK_SLACK
        return [job for job in jobs.values() if job.started >= started]

    # The docker executor

    @classmethod
    def volume_of(cls, name: str, labels: Mapping[str, str]) -> JobVolume | None:
        return containers.volume_of(name, labels)

    @classmethod
    def made_container(cls, container: Container) -> bool:
        return containers.is_managed(container.labels)

    @classmethod
    def job_of_container(cls, container: Container, machine: Machine) -> Job | None:
        """Return the container's job, if it may still be running.

        A job's stopped containers stay until the job ends, so each one counts until its job's timeout.
        """
        timeout = containers.timeout_of(container) or machine.settings.lease_time
        if not cls.made_container(container) or (
            container.stopped and machine.now - container.created > timeout
        ):
            return None
        return Job(None, _NO_USER, container.created, containers.job_name(container))

    # Its setup

    @property
    def programs(self) -> list[str]:
        return [daemon.program for daemon in self._daemons if daemon.program]

    def plan_setup(self, options: SetupOptions) -> SetupPlan:
        from refcache.agents.gitlab.setup import plan_setup

        return plan_setup(self, options)

    def plan_undo(self) -> SetupPlan:
        from refcache.agents.gitlab.setup import plan_undo

        return plan_undo(self)

    @property
    def own_folder(self) -> Path:
        """The folder for refcache's files.

        All runners of one user share it, as they share that user's profile.
        """
        return (self.user.home(self.variables.get("HOME", "")) or self.path) / ".refcache"

    @property
    def cache_dir(self) -> Path | None:
        from refcache.agents.file_setup import cache_behind, git_folder_in

        return cache_behind(git_folder_in(self.own_folder.parent))

    @property
    def container_folder(self) -> Path | None:
        """The folder that job containers mount, or None if they are not set up.

        The watcher's user may be unable to read the config, so a file `on` in the folder marks it as in use.
        """
        folder = self.own_folder / "containers"
        return folder if os.path.exists(folder / "on") else None

    def setup_state(self, store: Store, *, run_git: bool = False) -> SetupState:
        from refcache.agents.gitlab.setup import setup_state

        return setup_state(self, store, run_git=run_git)
