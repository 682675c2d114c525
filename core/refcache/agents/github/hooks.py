"""The scripts that the runner calls around each job. It fails the job if one is missing or fails."""

from __future__ import annotations

import os
import re
import shlex
import sys
from pathlib import Path

from refcache.agents.github.runner import Runner
from refcache.base.system.files import read_small
from refcache.intercept.shells import first_lines, python_code, render, value_in

# Exit with os._exit, because Python's normal shutdown would take a tenth of the hook's time.
_CALL = "import os; m.run(sys.argv[1:]); sys.stderr.flush(); os._exit(0)"
# Release 0.3's hooks have no header. They name the inherited hook in this comment.
_REMEMBERED = "# The hook in the runner's own environment: "
# Release 0.2 named the admin's hook only in the line that runs it.
_RUN_BY_RELEASE = r'(?m)(?:^pwsh -File|tail -n 1\)"|; else sh -e) (.+?)(?:; fi)? \|\| status=\$\?$'


def hook_path(runner: Runner, stage: str) -> Path:
    return runner.own_folder / f"job-{stage}.sh"


def hook_script(
    stage: str,
    runner: Runner,
    switch: Path,
    cache_dir: Path,
    *,
    theirs: str,
    inherited: str,
    containers: bool,
) -> str:
    return first_lines("/bin/sh") + render(
        "job-hook.sh",
        stage=stage,
        switch=switch,
        python=sys.executable,
        code=python_code("refcache.cli.main", _CALL),
        cache=cache_dir,
        runner=runner.directory,
        containers="yes" if containers and stage == "start" else "",
        their_hook=theirs,
        inherited_hook=inherited,
    )


def remembered_hook(runner: Runner, stage: str) -> str:
    """The admin's hook that an earlier `setup` found in the runner's environment, or "" if it found none.

    That `setup` recorded it in our hook script, which is where this reads it.
    """
    if (hook := value_in(hook_path(runner, stage), "inherited_hook")) is not None:
        return hook
    script = os.fsdecode(read_small(hook_path(runner, stage)))
    if found := re.search(f"(?m)^{_REMEMBERED}(.*)$", script):
        return found[1]
    found = re.search(_RUN_BY_RELEASE, script)
    try:
        return shlex.split(found[1])[0] if found else ""
    except (ValueError, IndexError):
        return ""


def serves_containers(runner: Runner) -> bool:
    script = hook_path(runner, "start")
    choice = value_in(script, "containers")
    return b" --containers " in read_small(script) if choice is None else bool(choice)


def runs_hook(runner: Runner, stage: str, hook: str) -> bool:
    script = hook_path(runner, stage)
    if (theirs := value_in(script, "their_hook")) is not None:
        return theirs == hook
    # An earlier release has the path in the line that runs the hook.
    lines = os.fsdecode(read_small(script)).splitlines()
    return any(hook in line or shlex.quote(hook) in line for line in lines if line.endswith("status=$?"))
