"""Reading systemd's unit files. They say how a service runs, even while it is stopped."""

from __future__ import annotations

import fnmatch
import os
import shlex
from contextlib import suppress
from pathlib import Path

from refcache.base.system.files import read_small
from refcache.base.system.users import JobUser
from refcache.base.text import decode

SYSTEM_UNITS = Path("/etc/systemd/system")
PACKAGED_UNITS = (Path("/usr/lib/systemd/system"), Path("/lib/systemd/system"))


class Unit:
    """One unit file, with its drop-ins."""

    def __init__(self, name: str) -> None:
        self.name = name
        main = next(filter(os.path.exists, (folder / name for folder in _folders())), SYSTEM_UNITS / name)
        files = (main, *sorted((SYSTEM_UNITS / f"{name}.d").glob("*.conf")))
        self._assignments = [assignment for file in files for assignment in _assignments(file)]

    @classmethod
    def matching(cls, pattern: str) -> list[Unit]:
        names: set[str] = set()
        for folder in _folders():
            with suppress(OSError):
                names.update(fnmatch.filter(os.listdir(folder), pattern))
        return [cls(name) for name in sorted(names)]

    @property
    def command(self) -> list[str]:
        return _words(self.value("ExecStart").lstrip("-@+!:"))

    def values(self, key: str) -> list[str]:
        found: list[str] = []
        for name, value in self._assignments:
            if name == key:
                # An empty value makes systemd forget the earlier values of that key.
                found = [*found, value] if value else []
        return found

    def value(self, key: str) -> str:
        return "".join(self.values(key)[-1:])

    @property
    def working_directory(self) -> Path | None:
        folder = self.value("WorkingDirectory").lstrip("-")
        return Path(os.path.realpath(folder)) if folder.startswith("/") and folder.isprintable() else None

    @property
    def user(self) -> JobUser | None:
        """None if the unit names a user whom this machine doesn't have."""
        return JobUser.named(self.value("User") or "0")

    @property
    def variables(self) -> dict[str, str]:
        pairs = (word.partition("=") for line in self.values("Environment") for word in _words(line))
        variables = {key: value for key, _, value in pairs}
        for path in self.values("EnvironmentFile"):
            lines = _assignments(Path(path.lstrip("-")))
            variables |= {key: " ".join(_words(value)) for key, value in lines}
        return variables


def _folders() -> tuple[Path, ...]:
    """The folders of unit files, in order of precedence: the admin's, then those of packages."""
    return SYSTEM_UNITS, *PACKAGED_UNITS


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


def unit_word(word: str) -> str:
    """Quote one word for a unit file."""
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%")
    return escaped if shlex.quote(word) == word else f'"{escaped}"'
