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
    """One runner at one moment. What is read about it is cached for the life of this object."""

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
        """The user that its jobs run as.

        The folder's owner is a poor guide: if root unpacks the runner with `tar`, the owner is uid 1001.
        """
        return self._user_of_its_process() or self._user_of_its_unit() or self._user_who_ran_it_last()

    def _user_of_its_process(self) -> JobUser | None:
        ours = (*self.processes_of(self.LISTENER), *self.processes_of(self.WORKER))
        # The oldest process is the real one, since a job may start a program of the same name.
        eldest = min(ours, key=lambda process: process.started, default=None)
        return eldest.user if eldest else None

    def _user_of_its_unit(self) -> JobUser | None:
        # Jobs can write `.service`, so the unit has to name this runner too.
        return self.unit.user if self.unit and self.unit.working_directory == self.directory else None

    def _user_who_ran_it_last(self) -> JobUser:
        """Guess the user from the owners of the files that the runner writes.

        Choose root only if root owns all of them, since a job can point `_work` at a folder of root's.
        """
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
        """The URL of the GitHub server that the runner is registered with. Empty if that is unknown."""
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
        """Return the work folder's real path, which may be on another disk.

        Return None if the runner has never been configured.
        """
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
            raise InputError(f"{file} is damaged, or this user may not read it.")
        work = Path(os.path.realpath(self.directory / named))
        if work in (self.directory, Path("/")):
            raise InputError(
                f"{file} names {work} as its work folder, but that also holds files that are not a job's."
            )
        return work

    def _folder_with_mappings(self) -> str | None:
        with suppress(OSError):
            for name in ("_work", *sorted(entry.name for entry in scan(self.directory))):
                if os.path.isdir(self.directory / name / self.MAPPINGS):
                    return name
        return None

    @property
    def own_folder(self) -> Path:
        """The folder for refcache's scripts.

        It is here so that the runner's user can reach it, and so that it stays if the cache or refcache is
        removed.
        """
        return self.directory / ".refcache"

    def exec_folder(self, *, is_released: bool) -> Path:
        """Return the folder that GIT_EXEC_PATH names.

        `is_released` selects the layout of release 0.2, where it was not inside a folder for PATH.
        """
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
        """Return this runner's processes of one program: its listener or its worker."""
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
    """Return the runner's folder, if this process runs `program`.

    The listener and worker are in its `bin`.
    """
    word = next((word for word in process.arguments[:2] if word.rpartition("/")[2] == program), None)
    if word is None or (word != process.arguments[0] and "/" not in word):
        return None
    return Path(os.path.realpath(Path(f"/proc/{process.pid}/cwd", word).parent.parent))


def read_json(file: Path) -> dict[str, object]:
    """Read one of the runner's JSON files. A damaged file reads as empty.

    Keys are changed to lower case, since the runner accepts any case.
    """
    with suppress(ValueError, RecursionError, AttributeError):
        return {
            key.lower(): value for key, value in json.loads(decode(read_small(file)).lstrip("\ufeff")).items()
        }
    return {}
