"""Finding each GitLab Runner, and the little that we need from its command line and its config.toml."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from refcache.agents.machine import Machine
from refcache.base.errors import InputError
from refcache.base.system.files import read_small
from refcache.base.system.processes import Process, flag_in
from refcache.base.system.users import JobUser
from refcache.base.text import decode

_PROGRAMS = (
    "gitlab-runner",
    "gitlab-runner-linux-amd64",
    "gitlab-runner-linux-arm64",
    "gitlab-ci-multi-runner",
)
ROOTS_CONFIG = "/etc/gitlab-runner/config.toml"
USERS_CONFIG = ".gitlab-runner/config.toml"


class Daemon(NamedTuple):
    """One `gitlab-runner run`, which may be stopped."""

    folder: Path  # its working directory
    config: Path | None
    user: JobUser | None  # the user that its shell jobs run as
    variables: Mapping[str, str] = {}
    process: Process | None = None
    program: str = ""


def started_daemons(machine: Machine) -> Iterator[Daemon]:
    """Yield the running daemons, and then those that have a systemd service."""
    for process in machine.processes_of(*_PROGRAMS):
        if "run" in process.arguments[1:] and not process.is_in_a_container:
            daemon = _daemon(process.arguments, process.variables, process.folder, process.user)
            if daemon:
                yield daemon._replace(process=process, program=f"/proc/{process.pid}/exe")
            else:
                machine.note_closed(f"the GitLab Runner that is {process}")
    for unit in machine.units_matching("gitlab-runner*.service"):
        if daemon := _daemon(unit.command, unit.variables, str(unit.working_directory or "/"), unit.user):
            yield daemon


def _daemon(
    command: Sequence[str], variables: Mapping[str, str], cwd: str, user: JobUser | None
) -> Daemon | None:
    named = flag_in(command, "--working-directory", "-d")
    # The daemon changes to the named folder as it starts. So if the name is relative, `cwd` is already that
    # folder.
    folder = named if os.path.isabs(named) else cwd
    if not (folder and command):
        return None
    home = user.home(variables.get("HOME", "")) if user and user.uid else None
    usual = str(home / USERS_CONFIG) if home else ROOTS_CONFIG
    config = flag_in(command, "--config", "-c") or variables.get("CONFIG_FILE") or usual
    jobs_user = JobUser.named(name) if (name := flag_in(command, "--user", "-u")) else user
    if user and user.uid:
        jobs_user = user  # only root can run jobs as someone else
    real = (Path(os.path.realpath(os.path.join(folder, path))) for path in (".", config))
    return Daemon(next(real), next(real), jobs_user, variables, program=command[0])


def stopped_daemons(folders: Iterable[Path]) -> Iterator[Daemon]:
    """Yield a Daemon for each folder that may be the working directory of a stopped runner.

    These are folders that no process or service names.
    """
    for folder in folders:
        own = folder / USERS_CONFIG
        is_the_usual = folder.name == "gitlab-runner" and os.path.exists(ROOTS_CONFIG)
        config = own if os.path.exists(own) else Path(ROOTS_CONFIG) if is_the_usual else None
        yield Daemon(folder, config, None)


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML, or raise ValueError. The message has the line's number but none of its text."""
    try:
        if sys.version_info >= (3, 11):
            import tomllib
        else:
            import tomli as tomllib
    except ImportError:
        raise ValueError("this Python has no reader for TOML") from None
    return tomllib.loads(text.removeprefix("\ufeff"))


def read_runners(config: Path) -> list[dict[str, Any]]:
    """Its `[[runners]]`. They hold tokens, so never print or store them."""
    try:
        runners = parse_toml(decode(read_small(config))).get("runners", [])
    except (ValueError, RecursionError) as error:
        raise InputError(f"{config} is not valid TOML{_position_in(str(error))}.") from None
    if not (isinstance(runners, list) and all(isinstance(runner, dict) for runner in runners)):
        raise InputError(f"{config} has no list of [[runners]].")
    return runners


def _position_in(message: str) -> str:
    _, found, position = message.rpartition(" (at ")
    return f" at {position.rstrip(')')}" if found else ""
