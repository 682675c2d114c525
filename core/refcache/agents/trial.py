"""Testing the `git` that we install for an agent: we run it as a job would, and compare it with plain git."""

from __future__ import annotations

import os
import shlex
import shutil
import stat
import subprocess
from collections.abc import Mapping
from pathlib import Path

from refcache.base.errors import explain
from refcache.base.system.files import read_small
from refcache.base.system.users import JobUser
from refcache.base.text import decode, printable
from refcache.git.environment import without_shims
from refcache.intercept import exec_path

_SECONDS = 10
# Neither needs a repository or a network. The second passes through all of our scripts.
_COMMANDS = (("version",), ("submodule", "update", "-h"))


def why_git_fails(folder: Path, user: JobUser, variables: Mapping[str, str]) -> str | None:
    """Return how our `git` in `folder` differs from plain git, or None if it doesn't.

    `variables` are those of the agent's jobs, including PATH. Also return None if we can't act as the jobs'
    user: that user can write the scripts, so nobody else may run them.
    """
    plain = {**variables, "PATH": without_shims(variables["PATH"])}
    ours, git = folder / "git", shutil.which("git", path=plain["PATH"])
    if not git or os.geteuid() not in (0, user.uid):
        return None
    for arguments in _COMMANDS:
        right = _result([git, *arguments], user, plain)
        if (got := _result([str(ours), *arguments], user, variables)) != right:
            return f"`git {' '.join(arguments)}` {got}, where plain git {right}."
    right = _result([git, "version"], user, plain)
    if (got := _result(_with_interpreters([str(ours), "version"]), user, variables)) != right:
        return f"for a tool that reads its #! line, such as pre-commit, it {got}."
    return None


def _with_interpreters(command: list[str]) -> list[str]:
    """Put the words of the `#!` line in front of the command, twice, as pre-commit does to start a hook."""
    for _ in range(2):
        line = read_small(Path(command[0])).partition(b"\n")[0]
        if line.startswith(b"#!"):
            text = os.fsdecode(line[2:]).removeprefix("/usr/bin/env -S")
            try:
                command = shlex.split(text) + command
            except ValueError:
                command = text.split() + command
    return command


def _result(command: list[str], user: JobUser, variables: Mapping[str, str]) -> str:
    """What the command did, as the rest of a sentence."""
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


def why_closed_to(user: JobUser, route: exec_path.Route) -> str | None:
    for path, needed, what in (
        (Path(route.python), 0o1, "run refcache's Python"),
        (Path(__file__), 0o4, "read refcache's code"),
        (route.cache_dir, 0o7, "write to the cache"),
    ):
        if closed := _closed_to(user.uid, path, needed):
            return f"goes without the cache: its user can't {what}. See the mode of {closed}."
    return None


def _closed_to(uid: int, path: Path, needed: int) -> Path | None:
    """Return the file or folder whose mode keeps the user from `path`, if any.

    We assume that the user is in every group except root's.
    """
    if uid == 0:
        return None
    real = Path(os.path.realpath(path))
    for place, bits in (*((folder, 0o1) for folder in {*path.parents, *real.parents}), (real, needed)):
        if os.path.exists(place):
            status = place.stat()
            mode = stat.S_IMODE(status.st_mode)
            allowed = mode >> 6 if status.st_uid == uid else mode | (mode >> 3 if status.st_gid else 0)
            if allowed & bits != bits:
                return place
    return None
