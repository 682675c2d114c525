"""A runner's own list of its jobs' folders. Jobs can write it, so nothing in it is trusted."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from refcache.agents.github.runner import Runner, read_json
from refcache.base.errors import InputError
from refcache.base.system.files import is_real_dir
from refcache.base.text import printable

_THE_RUNNERS_OWN = ("_actions", "_diag", "_pipelinemapping", "_temp", "_tool", "_update", "__externals__")
# The runner notes the time to the second, a moment after its worker has started.
_CLOCK_SLACK = 2


class Pipeline(NamedTuple):
    """One repository's folder, such as `_work/app`, which holds its workspace `_work/app/app`."""

    repository: str  # owner/name
    folder: Path
    workspace: Path
    last_run: float  # when its latest job started
    file: Path  # the file that these values were read from
    url: str = ""


class Pipelines(NamedTuple):
    work_folder: Path | None
    found: list[Pipeline]
    # For each damaged file, the folder that it should name, and when it was written.
    garbled: dict[Path, float]
    problems: list[str]

    def of_job(self, started: float) -> set[Path]:
        """Return the folders that a worker may be using, given its start time.

        Those are the most recently used folder, and any whose last run is dated after the worker's start.
        """
        runs = [*((found.folder, found.last_run) for found in self.found), *self.garbled.items()]
        now = time.time() + _CLOCK_SLACK
        newest = max((found.last_run for found in self.found if found.last_run <= now), default=0)
        return {folder for folder, moment in runs if moment >= min(newest, started - _CLOCK_SLACK)}


def read_pipelines(runner: Runner, skips: Callable[[str], bool] = lambda file: False) -> Pipelines:
    try:
        work = runner.read_work_folder()
    except InputError as error:
        return Pipelines(None, [], {}, [f"The workspaces of {runner.name} are left out. {error}"])
    result = Pipelines(work, [], {}, [])
    if not work:
        return result
    folders = (folder for owner in entries_of(f"{work}/{runner.MAPPINGS}") for folder in entries_of(owner))
    files = (f"{folder}/PipelineFolder.json" for folder in folders)
    for file in map(Path, sorted(file for file in files if not skips(file) and os.path.lexists(file))):
        try:
            result.found.append(_read(file, work))
        except InputError as error:
            result.problems.append(f"{file} {error.message}, so that workspace is left alone.")
            with suppress(OSError):
                result.garbled[work / file.parent.name] = file.lstat().st_mtime
    return result


def entries_of(folder: str) -> list[str]:
    with suppress(OSError):
        return [f"{folder}/{name}" for name in os.listdir(folder)]
    return []


def _read(file: Path, work: Path) -> Pipeline:
    record, name = read_json(file), file.parent.name
    folder, workspace = record.get("pipelinedirectory"), record.get("workspacedirectory")
    if not (isinstance(folder, str) and isinstance(workspace, str)) or not workspace.isprintable():
        raise InputError("is garbled")
    # The runner always names the folder after the repository.
    if folder != name or name.lower() in _THE_RUNNERS_OWN:
        raise InputError(f"names '{printable(folder[:80])}', which is not the folder of a job of {name}")
    parts = PurePosixPath(workspace).parts
    if parts[:1] != (folder,) or ".." in parts:
        raise InputError(f"names the workspace '{workspace[:80]}', which is outside {work / folder}")
    if os.path.lexists(work / folder) and not is_real_dir(work / folder):
        raise InputError(f"names {work / folder}, which is a link or a file")
    repository = printable(f"{file.parent.parent.name}/{name}")
    return Pipeline(repository, work / folder, work / workspace, read_time(record.get("lastrunon")), file)


def read_time(text: object) -> float:
    """Parse a time in .NET's invariant format: 11/22/2024 15:51:14 +00:00.

    We avoid strptime, which takes 10 ms to load.
    """
    with suppress(ValueError, OverflowError):
        if match := re.fullmatch(r"(\d\d)/(\d\d)/(\d{4}) ([\d:]{8}) ([+-]\d\d:\d\d)", str(text)):
            return datetime.fromisoformat(match.expand(r"\3-\1-\2T\4\5")).timestamp()
    raise InputError("has no time of its last job")
