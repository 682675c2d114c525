"""The agent of Azure Pipelines. GitHub's runner is a fork of it, so only the differences are here."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import ClassVar

from refcache.agents.agent import Agent, SetupOptions, SetupPlan
from refcache.agents.github.agent import GitHubRunner
from refcache.agents.github.pipelines import Pipeline, Pipelines, entries_of, read_time
from refcache.agents.github.runner import Runner, read_json
from refcache.agents.machine import Machine
from refcache.base.errors import InputError
from refcache.base.system.files import is_real_dir
from refcache.base.text import printable


class _AgentFolder(Runner):
    LISTENER, WORKER = "Agent.Listener", "Agent.Worker"
    REGISTRATION, MAPPINGS = ".agent", "SourceRootMapping"
    HOOKS: ClassVar[dict[str, str]] = {}  # Azure's agent has no job hooks on Linux


class AzureAgent(GitHubRunner):
    """It builds in `_work/NUMBER/s`, and starts an `Agent.Worker` for each job."""

    kind = "azure"
    title = "agent"
    markers = (f"bin/{_AgentFolder.LISTENER}", f"_work/{_AgentFolder.MAPPINGS}", ".agent")
    has_job_hooks = is_known_to_old_policies = False
    _folder_class = _AgentFolder
    _units = "vsts.agent.*.service"
    _usual_places = ()

    @classmethod
    def at(cls, folder: Path, machine: Machine) -> Agent | None:
        # Other programs have a `.agent` file too, so that file counts only if it has an agent's name in it.
        is_installed = any(os.path.exists(folder / marker) for marker in cls.markers[:2])
        return cls(folder, machine) if is_installed or cls.is_registered_at(folder) else None

    @classmethod
    def is_registered_at(cls, folder: Path) -> bool:
        return "agentname" in read_json(folder / ".agent")

    def _read_pipelines(self) -> Pipelines:
        try:
            work = self._runner.read_work_folder()
        except InputError as error:
            return Pipelines(None, [], {}, [f"The workspaces of {self.name} are left out. {error}"])
        result = Pipelines(work, [], {}, [])
        if not work:
            return result
        for file in _tracking_files(work):
            if not self.machine.skips(file) and os.path.lexists(file):
                try:
                    result.found.append(_read_tracking_file(Path(file), work))
                except InputError as error:
                    result.problems.append(f"{file} {error.message}, so that workspace is left alone.")
        return result

    def plan_setup(self, options: SetupOptions) -> SetupPlan:
        """Plan the set-up without containers. Serving them needs a job hook, which this agent lacks."""
        return super().plan_setup(options._replace(containers=False))


def _tracking_files(work: Path) -> Iterator[str]:
    """Yield each pipeline's tracking file. The files in GC name folders that a pipeline no longer uses."""
    for collection in entries_of(f"{work}/{_AgentFolder.MAPPINGS}"):
        for entry in entries_of(collection):
            yield entry if collection.endswith("/GC") else f"{entry}/SourceFolder.json"


def _read_tracking_file(file: Path, work: Path) -> Pipeline:
    record = read_json(file)
    number = record.get("agent_builddirectory")
    if not isinstance(number, str):
        raise InputError("is garbled")
    if not re.fullmatch("[0-9]+", number):
        raise InputError(f"names '{printable(number[:80])}', which is not the folder of a pipeline")
    if os.path.lexists(work / number) and not is_real_dir(work / number):
        raise InputError(f"names {work / number}, which is a link or a file")
    sources = PurePosixPath(printable(str(record.get("build_sourcesdirectory"))))
    is_inside = sources.parts[:1] == (number,) and ".." not in sources.parts
    # The address may have a user in it, or a token.
    url = re.sub(r"(?<=://)[^/]*@", "", printable(str(record.get("repositoryurl") or "")))
    return Pipeline(
        printable(str(record.get("definitionname") or f"pipeline {number}"))[:100],
        work / number,
        work / sources if is_inside else work / number / "s",
        read_time(record.get("lastrunon")),
        file,
        url,
    )
