"""Keeping a command running: as a systemd unit, or else by a line in a crontab."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from refcache.base.errors import InputError, RefcacheError
from refcache.base.system import systemd_units
from refcache.base.system.files import replace_file
from refcache.base.system.processes import all_processes
from refcache.base.system.users import JobUser

_LONGEST_CRON_LINE = 990  # Debian's cron refuses a longer command


class Service(NamedTuple):
    """A command to keep running.

    It must exit at once if it is already running, since cron starts it every minute.
    """

    name: str
    description: str
    user: JobUser
    command: Sequence[str]
    variables: Mapping[str, str]


class Manager(ABC):
    """One way to keep a service running."""

    kind: str

    def __init__(self, service: Service) -> None:
        self._service = service

    @property
    @abstractmethod
    def place(self) -> str:
        """The file or crontab that it changes, in words for the admin."""

    @abstractmethod
    def is_installed(self) -> bool: ...

    @abstractmethod
    def install(self) -> None: ...

    @abstractmethod
    def remove(self) -> None: ...

    @abstractmethod
    def caveat(self) -> str | None:
        """What the admin still has to do or to know."""


class SystemUnit(Manager):
    kind = "systemd"
    _systemctl: tuple[str, ...] = ("systemctl",)
    _target = "multi-user.target"

    @property
    def file(self) -> Path:
        return systemd_units.SYSTEM_UNITS / f"{self._service.name}.service"

    @property
    def place(self) -> str:
        return str(self.file)

    def is_installed(self) -> bool:
        return os.path.lexists(self.file)

    def text(self) -> str:
        service = self._service
        command = " ".join(systemd_units.unit_word(word).replace("$", "$$") for word in service.command)
        lines = [
            "# Written by `refcache setup --service`. `refcache setup --no-service` removes it.",
            "[Unit]",
            f"Description={service.description.replace('%', '%%')}",
            "",
            "[Service]",
            "# Don't add PrivateTmp or ProtectHome: they would hide workspaces and running jobs.",
            *self._user_lines(),
            *(
                f"Environment={systemd_units.unit_word(f'{name}={value}')}"
                for name, value in service.variables.items()
            ),
            f"ExecStart={command}",
            "Restart=always",
            "RestartSec=30",
            "",
            "[Install]",
            f"WantedBy={self._target}",
        ]
        return "\n".join(lines) + "\n"

    def _user_lines(self) -> list[str]:
        user = self._service.user
        return [f"User={user}"] if user.account else [f"User={user.uid}", f"Group={user.gid}"]

    def install(self) -> None:
        self.file.parent.mkdir(parents=True, exist_ok=True)
        replace_file(self.file, os.fsencode(self.text()), 0o644)
        for words in (["daemon-reload"], ["enable", self.file.name], ["restart", self.file.name]):
            _run([*self._systemctl, *words])

    def remove(self) -> None:
        if not os.access(self.file.parent, os.W_OK):
            raise InputError(f"Only root can remove {self.file}.", "Run this again with sudo.")
        _run([*self._systemctl, "disable", "--now", self.file.name], may_fail=True)
        self.file.unlink()
        _run([*self._systemctl, "daemon-reload"], may_fail=True)

    def caveat(self) -> str | None:
        return None


class UserUnit(SystemUnit):
    kind = "systemd-user"
    _systemctl = ("systemctl", "--user")
    _target = "default.target"

    @property
    def file(self) -> Path:
        user = self._service.user
        ours = os.environ.get("XDG_CONFIG_HOME", "") if user.uid == os.geteuid() else ""
        config = Path(ours) if os.path.isabs(ours) else (user.home() or Path("/nonexistent")) / ".config"
        return config / f"systemd/user/{self._service.name}.service"

    def _user_lines(self) -> list[str]:
        return []

    def remove(self) -> None:
        if self._service.user.uid != os.geteuid():
            raise InputError(f"{self.file} is {self._service.user}'s own.", "Run this again as that user.")
        super().remove()

    def caveat(self) -> str | None:
        user = self._service.user
        if os.path.exists(f"/var/lib/systemd/linger/{user}"):
            return None
        return f"It runs only while {user} is logged in, until you run `sudo loginctl enable-linger {user}`."


class Crontab(Manager):
    kind = "cron"

    @property
    def place(self) -> str:
        return f"the crontab of {self._service.user}"

    @property
    def _mark(self) -> str:
        return f" # {self._service.name}"

    def line(self) -> str:
        service = self._service
        variables = (f"{name}={shlex.quote(value)}" for name, value in service.variables.items())
        command = " ".join([*variables, "exec", shlex.join(service.command), ">/dev/null 2>&1"])
        # To cron, a bare % ends the command.
        line = "* * * * * " + command.replace("%", "\\%") + self._mark
        if len(os.fsencode(line)) > _LONGEST_CRON_LINE:
            raise InputError("The paths of refcache and of its cache are too long for a crontab line.")
        return line

    def _crontab(self, *words: str) -> list[str]:
        user = self._service.user
        return ["crontab", *([] if user.uid == os.geteuid() else ["-u", str(user)]), *words]

    def _lines(self) -> list[str]:
        listed = _run(self._crontab("-l"), may_fail=True)
        # Any other failure must not pass for an empty crontab, which we would then overwrite.
        if listed.returncode and b"no crontab" not in listed.stderr and b"No such file" not in listed.stderr:
            raise _failure(listed)
        return os.fsdecode(listed.stdout).removesuffix("\n").split("\n") if listed.stdout else []

    def is_installed(self) -> bool:
        try:
            return any(line.endswith(self._mark) for line in self._lines())
        except RefcacheError:
            return False

    def _replace_ours(self, ours: list[str]) -> None:
        lines = [*(line for line in self._lines() if not line.endswith(self._mark)), *ours]
        if lines:
            _run(self._crontab("-"), stdin=os.fsencode("\n".join(lines) + "\n"))
        else:
            _run(self._crontab("-r"))

    def install(self) -> None:
        self._replace_ours([self.line()])

    def remove(self) -> None:
        self._replace_ours([])

    def caveat(self) -> str | None:
        programs = {os.path.basename(process.arguments[0]).lower() for process in all_processes().values()}
        if programs and programs.isdisjoint({"cron", "crond"}):
            return "No cron daemon seems to be running. The line does nothing until one is."
        return "Cron starts it within a minute."


def installed_managers(service: Service) -> list[Manager]:
    managers = (SystemUnit(service), UserUnit(service), Crontab(service))
    return [manager for manager in managers if manager.is_installed()]


def best_manager(service: Service) -> Manager:
    """The manager that already has this service, or else the most reliable one that this user can set up."""
    if not all(word.isprintable() for word in (*service.command, *service.variables.values())):
        raise InputError("A service can't name a path with a line break or a control character in it.")
    if installed := installed_managers(service):
        return installed[0]
    has_systemd = os.path.isdir("/run/systemd/system") and shutil.which("systemctl")
    if has_systemd and os.geteuid() == 0:
        return SystemUnit(service)
    has_user_units = (
        has_systemd and not _run(["systemctl", "--user", "show-environment"], may_fail=True).returncode
    )
    if has_user_units and not (UserUnit(service).caveat() and shutil.which("crontab")):
        return UserUnit(service)
    if shutil.which("crontab"):
        return Crontab(service)
    raise InputError(
        "There is no systemd that this user can use, and no cron.",
        f"Use sudo, or have your own supervisor run: {shlex.join(service.command)}",
    )


def _run(
    command: list[str], *, stdin: bytes = b"", may_fail: bool = False
) -> subprocess.CompletedProcess[bytes]:
    try:
        done = subprocess.run(
            command,
            input=stdin,
            capture_output=True,
            env=os.environ | {"LC_ALL": "C"},
            timeout=120,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        done = subprocess.CompletedProcess(
            command, 1, b"", f"It could not be run: {type(error).__name__}.".encode()
        )
    if done.returncode and not may_fail:
        raise _failure(done)
    return done


def _failure(done: subprocess.CompletedProcess[bytes]) -> RefcacheError:
    said = " ".join(done.stderr.decode(errors="replace").split())[:500]
    return RefcacheError(f"`{shlex.join(done.args)}` failed. {said}")
