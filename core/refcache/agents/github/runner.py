"""One runner's directory, and its listener if that is running."""

from __future__ import annotations

import json
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from refcache.agents.text_file import TextFile
from refcache.base.errors import InputError, explain
from refcache.base.system.files import MAX_RECORD_BYTES, read_small, scan
from refcache.base.system.processes import Process, all_processes
from refcache.base.system.systemd_units import Unit
from refcache.base.system.users import JobUser
from refcache.base.text import decode, printable
from refcache.git.environment import EXEC_FOLDER, SHIM_FOLDER


@dataclass(frozen=True, order=True)
class Runner:
    """One runner at one moment: what is read about it is kept for as long as this object is."""

    # Azure's agent, of which this runner is a fork, has other values for these.
    LISTENER: ClassVar[str] = "Runner.Listener"
    WORKER: ClassVar[str] = "Runner.Worker"
    REGISTRATION: ClassVar[str] = ".runner"
    MAPPINGS: ClassVar[str] = "_PipelineMapping"
    # The variable for each hook, and the word that `refcache job` takes.
    HOOKS: ClassVar[dict[str, str]] = {
        "ACTIONS_RUNNER_HOOK_JOB_STARTED": "start",
        "ACTIONS_RUNNER_HOOK_JOB_COMPLETED": "end",
    }

    directory: Path
    processes: dict[str, Process] | None = field(default=None, compare=False, repr=False)

    @cached_property
    def name(self) -> str:
        name = read_json(self.directory / self.REGISTRATION).get("agentname")
        return printable(str(name or self.directory.name))[:100]

    @cached_property
    def unit(self) -> Unit | None:
        """`svc.sh install` writes the name of its systemd unit to `.service`."""
        name = decode(read_small(self.directory / ".service")).strip()
        return Unit(name) if name.endswith(".service") and "/" not in name and name.isprintable() else None

    @property
    def is_service(self) -> bool:
        """`svc.sh install` writes `.service`, and `svc.sh uninstall` deletes it."""
        return os.path.exists(self.directory / ".service")

    @property
    def service_variables(self) -> dict[str, str]:
        return self.unit.variables if self.unit else {}

    @cached_property
    def user(self) -> JobUser:
        """Whom its jobs run as. The folder's owner says little: root's `tar` leaves it as uid 1001's."""
        return self._user_of_its_process() or self._user_of_its_unit() or self._user_who_ran_it_last()

    def _user_of_its_process(self) -> JobUser | None:
        ours = (*self.processes_of(self.LISTENER), *self.processes_of(self.WORKER))
        # The eldest is the real one, since a job may start a program of the same name.
        eldest = min(ours, key=lambda process: process.started, default=None)
        return eldest.user if eldest else None

    def _user_of_its_unit(self) -> JobUser | None:
        # Jobs can write `.service`, so the unit has to name this runner too.
        return self.unit.user if self.unit and self.unit.working_directory == self.directory else None

    def _user_who_ran_it_last(self) -> JobUser:
        """Root only if all these files are root's, since a job can point `_work` at a folder of root's."""
        work = self.work_folder
        written = (
            work and work / self.MAPPINGS,
            work,
            self.directory / "_work",
            self.directory / self.REGISTRATION,
        )
        for paths in (written, (self.directory,)):
            owners = []
            for path in filter(None, paths):
                with suppress(OSError):
                    owners.append(JobUser.owning(path.lstat()))
            if owners:
                return next((owner for owner in owners if owner.uid), owners[0])
        return JobUser.nobody(0)

    @property
    def server_url(self) -> str:
        """Of the GitHub that it is registered with. Empty if that is unknown."""
        match = re.match(
            r"https?://[\w.:-]+", str(read_json(self.directory / self.REGISTRATION).get("githuburl"))
        )
        return match[0] if match else ""

    @cached_property
    def work_folder(self) -> Path | None:
        with suppress(InputError):
            return self.read_work_folder()
        return None

    def read_work_folder(self) -> Path | None:
        """Its real path, which may be on another disk. None if the runner has never been configured."""
        file = self.directory / self.REGISTRATION
        if os.path.lexists(file):
            settings = read_json(file)
        elif used := self._folder_with_mappings():
            # An ephemeral runner deletes `.runner` after each job.
            settings = {"workfolder": used}
        else:
            return None
        named = settings.get("workfolder", "_work") if settings else None
        if not (isinstance(named, str) and named and named.isprintable()):
            raise InputError(f"{file} is garbled, or closed to this user.")
        work = Path(os.path.realpath(self.directory / named))
        if work in (self.directory, Path("/")):
            raise InputError(f"{file} names {work} as its work folder, which holds more than jobs' files.")
        return work

    def _folder_with_mappings(self) -> str | None:
        with suppress(OSError):
            for name in ("_work", *sorted(entry.name for entry in scan(self.directory))):
                if os.path.isdir(self.directory / name / self.MAPPINGS):
                    return name
        return None

    @property
    def own_folder(self) -> Path:
        """Ours. Here the runner's user can reach it, and it outlives both the cache and refcache."""
        return self.directory / ".refcache"

    def exec_folder(self, *, is_released: bool) -> Path:
        """What GIT_EXEC_PATH names. Release 0.2 had no folder for PATH around it."""
        return self.own_folder / ("" if is_released else SHIM_FOLDER) / EXEC_FOLDER

    @property
    def env_path(self) -> Path:
        return Path(os.path.realpath(self.directory / ".env"))

    def read_env(self) -> TextFile:
        path = self.env_path
        try:
            if path.exists() and (not path.is_file() or path.stat().st_size > MAX_RECORD_BYTES):
                raise InputError(f"{path} is not a plain file of at most 1 MB.")
            return TextFile.parse(path.read_bytes() if path.exists() else None, str(path))
        except OSError as error:
            raise InputError(f"Can't read the runner's variables. {explain(error)}") from None

    def processes_of(self, program: str) -> list[Process]:
        """Its listeners or its workers."""
        running = all_processes() if self.processes is None else self.processes
        return [process for process in running.values() if folder_of(process, program) == self.directory]

    def listener(self) -> Process | None:
        """The process that takes jobs. It reads `.env` once, as it starts."""
        return next(iter(self.processes_of(self.LISTENER)), None)

    @property
    def how_to_restart(self) -> str:
        """`svc.sh install` writes the service's name to `.service`."""
        service = printable(decode(read_small(self.directory / ".service")).strip())
        if service.endswith(".service"):
            return f"sudo systemctl restart {service}"
        if service:
            return f"cd {self.directory} && ./svc.sh stop && ./svc.sh start"
        return f"stop {self.directory}/run.sh, and start it again"


def folder_of(process: Process, program: str) -> Path | None:
    """That of the runner whose listener or worker this process is. Both lie in its `bin`."""
    word = next((word for word in process.arguments[:2] if word.rpartition("/")[2] == program), None)
    if word is None or (word != process.arguments[0] and "/" not in word):
        return None
    return Path(os.path.realpath(Path(f"/proc/{process.pid}/cwd", word).parent.parent))


def read_json(file: Path) -> dict[str, object]:
    """A file of the runner's, with keys in lower case, since it reads any case. Empty if it is garbled."""
    with suppress(ValueError, RecursionError, AttributeError):
        return {
            key.lower(): value for key, value in json.loads(decode(read_small(file)).lstrip("\ufeff")).items()
        }
    return {}
