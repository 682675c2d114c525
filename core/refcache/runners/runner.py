"""One runner's directory, and its listener if that is running."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from refcache.base.errors import InputError, explain
from refcache.base.text import decode, printable
from refcache.runners.env_file import EnvFile
from refcache.system.files import MAX_RECORD_BYTES, read_small

_LISTENER = "Runner.Listener"


class Listener(NamedTuple):
    """The process that takes jobs. It reads `.env` once, as it starts."""

    directory: Path
    started: float
    variables: dict[str, str]  # those that it was started with, if we may see them


class Runner(NamedTuple):
    directory: Path

    @classmethod
    def at(cls, directory: str | Path) -> Runner:
        runner = cls(Path(os.path.realpath(os.path.expanduser(directory))))
        if not runner.exists:
            raise InputError(
                f"{runner.directory} is no GitHub runner's directory: it has no .runner or config.sh.",
                "Name the folder that the runner was unpacked in. For other agents, see `refcache env`.",
            )
        return runner

    @property
    def exists(self) -> bool:
        return any(
            os.path.exists(self.directory / name) for name in (".runner", "config.sh", f"bin/{_LISTENER}")
        )

    @property
    def name(self) -> str:
        with suppress(ValueError, RecursionError, AttributeError):
            settings = json.loads(decode(read_small(self.directory / ".runner")).lstrip("\ufeff"))
            return printable(str(settings.get("agentName") or self.directory.name))[:100]
        return self.directory.name

    @property
    def own_folder(self) -> Path:
        """Ours. Here the runner's user can reach it, and it outlives both the cache and refcache."""
        return self.directory / ".refcache"

    @property
    def env_path(self) -> Path:
        return Path(os.path.realpath(self.directory / ".env"))

    def read_env(self) -> EnvFile:
        path = self.env_path
        try:
            if path.exists() and (not path.is_file() or path.stat().st_size > MAX_RECORD_BYTES):
                raise InputError(f"{path} is not a plain file of at most 1 MB.")
            return EnvFile.parse(path.read_bytes() if path.exists() else None, str(path))
        except OSError as error:
            raise InputError(f"Can't read the runner's variables. {explain(error)}") from None

    def listener(self) -> Listener | None:
        return next((found for found in listeners() if found.directory == self.directory), None)

    @property
    def how_to_restart(self) -> str:
        """`svc.sh install` writes the service's name to `.service`."""
        service = printable(decode(read_small(self.directory / ".service")).strip())
        if service.endswith(".service"):
            return f"sudo systemctl restart {service}"
        if service:
            return f"cd {self.directory} && ./svc.sh stop && ./svc.sh start"
        return f"stop {self.directory}/run.sh, and start it again"


def listeners() -> Iterator[Listener]:
    """Nothing where there is no /proc."""
    for pid in filter(str.isdigit, os.listdir("/proc") if os.path.isdir("/proc") else ()):
        program = Path(os.fsdecode(read_small(f"/proc/{pid}/cmdline").partition(b"\0")[0]))
        if program.name == _LISTENER:
            with suppress(OSError, IndexError, ValueError):
                ticks = int(read_small(f"/proc/{pid}/stat").rpartition(b")")[2].split()[19])
                age = float(read_small("/proc/uptime").split()[0]) - ticks / os.sysconf("SC_CLK_TCK")
                pairs = (
                    os.fsdecode(pair).partition("=")
                    for pair in read_small(f"/proc/{pid}/environ").split(b"\0")
                )
                directory = Path(os.path.realpath(Path(f"/proc/{pid}/cwd", program).parent.parent))
                yield Listener(directory, time.time() - age, {name: value for name, _, value in pairs})
