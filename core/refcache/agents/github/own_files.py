"""What a GitHub runner leaves behind: its earlier versions, an update, logs, and a job's temporary files.

The listener updates itself in this order. It unpacks the new version in `_work/_update`, copies that to
`bin.VERSION` and `externals.VERSION`, waits for its job to end, starts `_work/_update.sh`, and exits. That
script then points the links `bin` and `externals` at the new folders.
"""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from refcache.agents.agent import Agent, Job, OwnFiles
from refcache.agents.github.runner import Runner
from refcache.base.reasons import Reason
from refcache.base.system.files import is_real_dir, last_change, scan

_LINKS = ("bin", "externals")
_VERSIONED = re.compile(r"(?:bin|externals)\.([0-9]+(?:\.[0-9]+)+)")
_LOG = re.compile(r".+\.log(\.succeed|\.failed)?")
LOGS, _DOWNLOAD = "_diag", "_update"
# A step's output waits in `pages` and `blocks`, closed, until the runner has uploaded it.
_UPLOADS = ("pages", "blocks")
_RECENT_SECONDS = 3600
_CLOCK_TICKS = 0.05  # seconds by which the start of a process may be off
_RESERVED_LOG_BYTES = 1 << 20
# FALLOC_FL_KEEP_SIZE: the file's length doesn't change, so the listener goes on writing at the same place.
_KEEP_SIZE = 1


def own_files_of(runner: Runner) -> Iterator[OwnFiles]:
    for folder in _update_folders(runner):
        yield _Version(folder, folder.name)
    for name in ("_temp", "_actions"):
        if runner.work_folder and is_real_dir(temporary := runner.work_folder / name) and scan(temporary):
            yield TemporaryFiles(temporary, name)
    if is_real_dir(runner.directory / LOGS):
        yield Logs.of(runner.directory)


class TemporaryFiles(OwnFiles):
    """A job's temporary folder. The worker empties it as a job starts, unless a full disk kills it first."""

    is_of_one_job = True


class Logs(OwnFiles):
    """The logs in `_diag` that are no longer being written."""

    @classmethod
    def of(cls, agents_folder: Path) -> Logs:
        cost = "No job needs them. They help only to find out what went wrong with the runner."
        return cls(agents_folder / LOGS, "logs", cost=cost)

    @property
    def bin(self) -> Path:
        return self.path

    def parts(self, agent: Agent, jobs: Sequence[Job]) -> list[Path]:
        files = [entry for entry in scan(self.path) if _LOG.fullmatch(entry.name)]
        for name in _UPLOADS:
            files += scan(self.path / name) if is_real_dir(self.path / name) else []
        before = min((agent.machine.now - _RECENT_SECONDS, *(job.started for job in jobs)))
        paths = (Path(entry.path) for entry in files if entry.is_file(follow_symlinks=False))
        return sorted(
            path for path in paths if 0 < last_change(path) < before and not agent.machine.references.to(path)
        )

    def watched(self) -> list[Path]:
        return []

    def stamp(self, agent: Agent) -> str:
        """Change the stamp every hour, since more logs become old enough to remove as time passes."""
        return str(agent.machine.now // _RECENT_SECONDS)

    def why_needed(self, agent: Agent, jobs: Sequence[Job]) -> Reason | None:
        return None


class _Version(OwnFiles):
    """`bin.VERSION`, `externals.VERSION` or the download of an update."""

    may_be_pointed_into = True

    def why_needed(self, agent: Agent, jobs: Sequence[Job]) -> Reason | None:
        runner = Runner(agent.path, agent.machine.processes)
        if any(f"{target}/".startswith(f"{self.path}/") for target in _current(runner)):
            return Reason.kept("the runner's current version")
        if self._is_updating(agent, runner):
            return Reason.in_use("the runner's update")
        if not all(map(os.path.isdir, _current(runner))):
            return Reason.kept("the runner's last update stopped halfway")
        return _why_newer(runner, self.path)

    def _is_updating(self, agent: Agent, runner: Runner) -> bool:
        if runner.work_folder and agent.machine.references.to(runner.work_folder / "_update.sh"):
            return True
        if not (listener := runner.listener()):
            return False
        # A successful update ends the listener, so a folder newer than the listener is a pending update.
        unused = (path for path in (self.path, *_update_folders(runner)) if path not in _current(runner))
        return any(last_change(path) > listener.started + _CLOCK_TICKS for path in unused)


def _update_folders(runner: Runner) -> list[Path]:
    folders = sorted(Path(entry.path) for entry in scan(runner.directory) if _VERSIONED.fullmatch(entry.name))
    folders += [runner.work_folder / _DOWNLOAD] if runner.work_folder else []
    return list(filter(is_real_dir, folders))


def _current(runner: Runner) -> list[Path]:
    return [Path(os.path.realpath(runner.directory / link)) for link in _LINKS]


def _version(folder: Path) -> tuple[int, ...]:
    match = _VERSIONED.fullmatch(folder.name)
    return tuple(map(int, match[1].split("."))) if match else ()


def _why_newer(runner: Runner, folder: Path) -> Reason | None:
    """Return a reason to keep the folder if its version may be newer than the current one.

    This works even if we can't see the listener, as when it is in another container.
    """
    newest = max(map(_version, _update_folders(runner)), default=())
    version = newest if folder.name == _DOWNLOAD else _version(folder)
    if current := _version(_current(runner)[0]):
        is_newer = version > current
    else:
        # Until its first update `bin` is a plain folder, whose version we don't know.
        is_newer = bool(version) and version >= newest
    return Reason.kept("may be an update that waits", by_name=True) if is_newer else None


def reserve_log_room(runner: Runner) -> None:
    """Reserve disk blocks for the next lines of the listener's log, while there is room.

    A listener that can't write its log never finishes the job that it is reporting, and takes no other.
    """
    import ctypes

    with suppress(OSError, AttributeError):
        logs = scan(folder) if is_real_dir(folder := runner.directory / LOGS) else []
        # The names have the time in them, so the last is the one in use.
        if not (log := max((file.path for file in logs if file.name.startswith("Runner_")), default=None)):
            return
        with open(os.open(log, os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "wb", buffering=0) as file:
            status = os.fstat(file.fileno())
            if stat.S_ISREG(status.st_mode) and status.st_uid == runner.user.uid:
                start, length = ctypes.c_int64(status.st_size), ctypes.c_int64(_RESERVED_LOG_BYTES)
                ctypes.CDLL(None).fallocate64(file.fileno(), _KEEP_SIZE, start, length)
