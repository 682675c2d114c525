"""The scripts that the runner calls around each job. It fails the job if one is missing or fails."""

from __future__ import annotations

import shlex
from pathlib import Path

from refcache.intercept.exec_path import SWITCH, python_command

# The runner's variable for each, and the word that `refcache job` takes.
HOOKS = {"ACTIONS_RUNNER_HOOK_JOB_STARTED": "start", "ACTIONS_RUNNER_HOOK_JOB_COMPLETED": "end"}
_SCRIPT = """#!/bin/sh
# Written by `refcache setup`. Only the admin's own hook decides how this ends.
ours() {{
    if [ -e {switch} ] && [ -n "$GITHUB_WORKSPACE" ]; then
        {python} -I -S -c {start} job {stage} "$GITHUB_WORKSPACE" --cache-dir {cache} </dev/null || true
    fi
}}
status=0
{steps}
exit $status
"""


def hook_script(stage: str, runner: Path, exec_path: Path, cache_dir: Path, theirs: str) -> str:
    """The workspace is leased for as long as the admin's own hook runs, too."""
    python, start = python_command("refcache.cli.main", "run(sys.argv[1:])")
    steps = ["ours", *([f"{_command_for(theirs, runner)} || status=$?"] if theirs else [])]
    words = {"switch": exec_path / SWITCH, "python": python, "start": start, "cache": cache_dir}
    quoted = {name: shlex.quote(str(word)) for name, word in words.items()}
    return _SCRIPT.format(stage=stage, steps="\n".join(steps if stage == "start" else steps[::-1]), **quoted)


def _command_for(hook: str, runner: Path) -> str:
    """As the runner starts a hook, by the end of its name."""
    path = shlex.quote(hook)
    if hook.endswith(".ps1"):
        return f"pwsh -File {path}"
    if hook.endswith(".js"):
        return f'"$(ls -d {shlex.quote(str(runner))}/externals/node[0-9][0-9]/bin/node | tail -n 1)" {path}'
    bash = "bash --noprofile --norc -e -o pipefail"
    return f"if command -v bash >/dev/null; then {bash} {path}; else sh -e {path}; fi"
