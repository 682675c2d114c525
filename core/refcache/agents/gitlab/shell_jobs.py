"""The shell executor: its jobs' folders and caches, and which of them a job is in now."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from refcache.agents.agent import Agent, Job, JobFolder, OwnFiles
from refcache.agents.machine import Machine
from refcache.base.reasons import Reason
from refcache.base.system.files import folder_names, last_change, scan, walk_files
from refcache.base.system.processes import Process
from refcache.base.text import printable

_DEEPEST_GROUP = 21  # GitLab allows 20 levels of subgroups
# Since GitLab Runner 17.7, this file is in PROJECT.tmp from a job's first stage to its last.
JOB_FILE = "gitlab_runner_env"


def job_folders(builds: Path, machine: Machine) -> Iterator[JobFolder]:
    """Yield the jobs' folders, which are at TOKEN/SLOT/GROUP…/PROJECT with a PROJECT.tmp beside each."""
    for token in sorted(folder_names(builds)):
        for slot in sorted(filter(str.isdecimal, folder_names(builds / token))):
            yield from _in_group(builds / token / slot, (), machine)


def _in_group(parent: Path, groups: tuple[str, ...], machine: Machine) -> Iterator[JobFolder]:
    names = folder_names(parent)
    projects = {name.removesuffix(".tmp") for name in names if groups and name.endswith(".tmp")}
    for name in sorted(projects):
        temporary = parent / f"{name}.tmp"
        if machine.skips(str(temporary)):
            names -= {name, temporary.name}
        elif _is_the_runners(temporary):
            # With GIT_STRATEGY none, there may be only the .tmp folder.
            root, siblings = (parent / name, (temporary,)) if name in names else (temporary, ())
            names -= {name, temporary.name}
            used = last_change(root, temporary)
            yield JobFolder(root, "/".join((*groups, name)), used, proof=temporary, siblings=siblings)
    for name in sorted(names):
        if len(groups) < _DEEPEST_GROUP and not os.path.lexists(parent / name / ".git"):
            yield from _in_group(parent / name, (*groups, name), machine)


def _is_the_runners(temporary: Path) -> bool:
    """Whether the runner made this .tmp folder. A group's name may end in .tmp too, but it holds projects."""
    inside = folder_names(temporary)
    return "git-template" in inside or not inside


class CacheArchive(OwnFiles):
    """A `cache.zip` in the folder GROUP…/PROJECT/KEY. That relative path is its label."""

    @classmethod
    def all_in(cls, cache_folder: Path) -> Iterator[CacheArchive]:
        for file in walk_files(cache_folder):
            place = Path(file.path).parent.relative_to(cache_folder)
            if file.name == "cache.zip" and len(place.parts) >= 3 and file.is_file(follow_symlinks=False):
                yield cls(Path(file.path), printable(str(place)), kind="job-cache")

    @property
    def bin(self) -> Path:
        return self.path.parents[len(Path(self.label).parts)]

    def why_needed(self, agent: Agent, jobs: Sequence[Job]) -> Reason | None:
        """Keep the archive while a job of its own project runs, or a job whose project is unknown."""
        for job in jobs:
            tops = ((folder, agent.work_folder_around(folder)) for folder in job.folders)
            projects = ["/".join(folder.relative_to(top).parts[2:]) for folder, top in tops if top]
            if any(not project or f"{self.label}/".startswith(f"{project}/") for project in projects):
                return Reason.in_use(job.name)
        return None


class Stage(NamedTuple):
    """A process that the daemon has started for one stage of a job, with what its descendants show."""

    started: float
    places: list[Path]  # the folders that the process or its descendants work in
    variables: dict[str, str]  # the job's, if a descendant has them


def stages_of(daemon: Process, machine: Machine) -> list[Stage]:
    children: dict[str, list[Process]] = {}
    for process in machine.processes.values():
        children.setdefault(process.parent, []).append(process)
    stages = []
    for first in children.get(daemon.pid, ()):
        family, variables = [first], {}
        for process in family:
            family += children.get(process.pid, ())
            if "CI_PROJECT_DIR" not in variables:
                variables = process.variables
        places = (*(process.folder for process in family), variables.get("CI_PROJECT_DIR", ""))
        stages.append(
            Stage(first.started, [Path(os.path.realpath(p)) for p in places if os.path.isabs(p)], variables)
        )
    return stages


def open_traces(daemon: Process) -> int | None:
    """Count the daemon's open job logs, one for each job. Return None if this user may not see its files."""
    try:
        descriptors = scan(f"/proc/{daemon.pid}/fd")
    except PermissionError:
        return None
    traces = set()
    for descriptor in descriptors:
        with suppress(OSError):
            if re.fullmatch(r"/.*/trace[0-9]+( \(deleted\))?", path := os.readlink(descriptor.path)):
                traces.add(path)
    return len(traces)
