"""The variables that systemd gives a runner's service. They can be read while the runner is stopped."""

from __future__ import annotations

import os
import shlex
from pathlib import Path

from refcache.base.text import decode
from refcache.runners.runner import Runner
from refcache.system.files import read_small

UNITS = Path("/etc/systemd/system")


def is_service(runner: Runner) -> bool:
    """`svc.sh install` writes `.service`, and `svc.sh uninstall` deletes it."""
    return os.path.exists(runner.directory / ".service")


def service_variables(runner: Runner) -> dict[str, str]:
    name = decode(read_small(runner.directory / ".service")).strip()
    if not name.endswith(".service") or "/" in name or not name.isprintable():
        return {}
    settings: dict[str, list[str]] = {"Environment": [], "EnvironmentFile": []}
    for file in (UNITS / name, *sorted((UNITS / f"{name}.d").glob("*.conf"))):
        for key, value in _assignments(file):
            if key in settings:
                # An empty value forgets the earlier ones.
                settings[key] = [*settings[key], value] if value else []
    pairs = (word.partition("=") for line in settings["Environment"] for word in _words(line))
    variables = {key: value for key, _, value in pairs}
    for path in settings["EnvironmentFile"]:
        variables |= {key: " ".join(_words(value)) for key, value in _assignments(Path(path.lstrip("-")))}
    return variables


def _assignments(file: Path) -> list[tuple[str, str]]:
    lines = decode(read_small(os.path.realpath(file))).replace("\\\n", " ").splitlines()
    pairs = (
        line.partition("=") for line in lines if "=" in line and not line.lstrip().startswith(("#", ";"))
    )
    return [(key.strip(), value.strip()) for key, _, value in pairs]


def _words(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError:  # systemd skips such a line too
        return []
