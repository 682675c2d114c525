"""Proving a runner's `git` by running it as a job would, and comparing it with plain git."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

from refcache.agents.github.runner import Runner
from refcache.base.errors import explain
from refcache.base.system.files import read_small
from refcache.base.text import decode, printable
from refcache.git.environment import SHIM_FOLDER, without_shims

_SECONDS = 10
# Neither needs a repository or a network. The second passes through all of our scripts.
_COMMANDS = (("version",), ("submodule", "update", "-h"))


def why_git_fails(runner: Runner, variables: Mapping[str, str]) -> str | None:
    """`variables` are those of its jobs, with PATH. None if our git does what plain git does.

    Also None if we can't act as the runner's user: jobs can write the scripts, so nobody else may run them.
    """
    plain = {**variables, "PATH": without_shims(variables["PATH"])}
    ours, git = runner.own_folder / SHIM_FOLDER / "git", shutil.which("git", path=plain["PATH"])
    if not git or os.geteuid() not in (0, runner.user.uid):
        return None
    for arguments in _COMMANDS:
        right = _result([git, *arguments], runner, plain)
        if (got := _result([str(ours), *arguments], runner, variables)) != right:
            return f"`git {' '.join(arguments)}` {got}, where plain git {right}."
    right = _result([git, "version"], runner, plain)
    if (got := _result(_with_interpreters([str(ours), "version"]), runner, variables)) != right:
        return f"for a tool that reads its #! line, such as pre-commit, it {got}."
    return None


def _with_interpreters(command: list[str]) -> list[str]:
    """As pre-commit starts a hook's program: twice, it puts the words of the `#!` line in front."""
    for _ in range(2):
        line = read_small(Path(command[0])).partition(b"\n")[0]
        if line.startswith(b"#!"):
            text = os.fsdecode(line[2:]).removeprefix("/usr/bin/env -S")
            try:
                command = shlex.split(text) + command
            except ValueError:
                command = text.split() + command
    return command


def _result(command: list[str], runner: Runner, variables: Mapping[str, str]) -> str:
    """What the command did, as the rest of a sentence."""
    user = runner.user
    groups = user.groups if os.geteuid() != user.uid else None
    try:
        done = subprocess.run(
            command,
            env={"HOME": str(user.home() or "/"), **variables},
            cwd="/",
            user=user.uid if groups else None,
            group=groups[0] if groups else None,
            extra_groups=groups,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            timeout=_SECONDS,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return f"does not end in {_SECONDS} seconds"
    except OSError as error:
        return f"can't start ({explain(error).rstrip('.')})"
    printed = printable(" ".join(decode(done.stdout).split()))[:200]
    return f'exits with {done.returncode} and prints "{printed}"'
