"""The scripts that the runner calls around each job. It fails the job if one is missing or fails."""

from __future__ import annotations

import os
import re
import shlex
from pathlib import Path

from refcache.intercept.shells import python_words
from refcache.runners.runner import Runner
from refcache.system.files import read_small

# The runner's variable for each, and the word that `refcache job` takes.
HOOKS = {"ACTIONS_RUNNER_HOOK_JOB_STARTED": "start", "ACTIONS_RUNNER_HOOK_JOB_COMPLETED": "end"}
_SCRIPT = """#!/bin/sh
# Written by `refcache setup`. Only the admin's own hook decides how this ends.
{remembered}
ours() {{
    if [ -e {switch} ] && [ -n "$GITHUB_WORKSPACE" ]; then
        {flags}
        {refcache} job {stage} "$GITHUB_WORKSPACE" --cache-dir {cache} "$@" </dev/null || true
    fi
}}
status=0
{steps}
exit $status
"""
# Container hooks, as for Kubernetes, replace the runner's mounts and its way to run a step.
_FOR_CONTAINERS = """[ -z "$ACTIONS_RUNNER_CONTAINER_HOOKS" ] &&
            [ -n "$RUNNER_TEMP" ] && [ -n "$GITHUB_PATH" ] &&
            set -- --containers "$RUNNER_TEMP/refcache" --github-path "$GITHUB_PATH\""""
# Python's orderly exit would be a tenth of the hook's time.
_CALL = "import os; m.run(sys.argv[1:]); sys.stderr.flush(); os._exit(0)"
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
    """The workspace is leased for as long as the admin's own hook runs, too."""
    steps = ["ours", *([f"{_command_for(theirs, runner.directory)} || status=$?"] if theirs else [])]
    return _SCRIPT.format(
        remembered=_REMEMBERED + (inherited if inherited.isprintable() else ""),
        switch=shlex.quote(str(switch)),
        refcache=shlex.join(python_words("refcache.cli.main", _CALL)),
        stage=stage,
        flags=_FOR_CONTAINERS if containers and stage == "start" else "",
        cache=shlex.quote(str(cache_dir)),
        steps="\n".join(steps if stage == "start" else steps[::-1]),
    )


def remembered_hook(runner: Runner, stage: str) -> str:
    """The hook that the runner's own environment named, when an earlier `setup` could see that."""
    script = os.fsdecode(read_small(hook_path(runner, stage)))
    if found := re.search(f"(?m)^{_REMEMBERED}(.*)$", script):
        return found[1]
    found = re.search(_RUN_BY_RELEASE, script)
    try:
        return shlex.split(found[1])[0] if found else ""
    except (ValueError, IndexError):
        return ""


def serves_containers(runner: Runner) -> bool:
    return b" --containers " in read_small(hook_path(runner, "start"))


def runs_hook(runner: Runner, stage: str, hook: str) -> bool:
    return os.fsencode(_command_for(hook, runner.directory)) in read_small(hook_path(runner, stage))


def _command_for(hook: str, runner: Path) -> str:
    """As the runner starts a hook, by the end of its name. Unlike a step's, its bash has no pipefail."""
    path = shlex.quote(hook)
    if hook.endswith(".ps1"):
        return "pwsh -command " + shlex.quote(f". '{hook}'")
    if hook.endswith(".js"):
        return f'"$(ls -d {shlex.quote(str(runner))}/externals/node[0-9][0-9]/bin/node | tail -n 1)" {path}'
    return f"if command -v bash >/dev/null; then bash -e {path}; else sh -e {path}; fi"
