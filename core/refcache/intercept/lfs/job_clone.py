"""Finds the job's LFS objects folder, and checks that the remote has accepted the job's fetch."""

from __future__ import annotations

import os
import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import scan
from refcache.base.urls import parse_url


class JobClone(NamedTuple):
    objects: Path  # git-lfs's own folder of them
    address: str  # of the remote, after `insteadOf`
    skips_some_paths: bool  # by lfs.fetchinclude or lfs.fetchexclude


def find_admitted_clone(git_lfs: str, remote: str, longest_job: float) -> JobClone | None:
    """The repository that git-lfs runs in, if the server has accepted this job's fetch from `remote`.

    A cached object is lent without asking the LFS server, so that fetch is the job's only proof of access.
    """
    remotes = dict(re.findall(r"(?m)^(\S+)\t(.+) \(fetch\)", _output("git", "remote", "-v")))
    if not remote:
        remote = next(iter(remotes)) if len(remotes) == 1 else "origin"
    told = dict(re.findall(r"(?m)^(\w+)=(.*)$", _output(git_lfs, "env")))
    if remote not in remotes or not (told.get("LocalGitDir") and told.get("LocalMediaDir")):
        return None
    git_dir, address = Path(told["LocalGitDir"]), remotes[remote]
    sources, when = _last_fetch(git_dir, Path(told.get("LocalGitStorageDir") or git_dir))
    if time.time() - when > longest_job or not any(_is_same_repository(address, one) for one in sources):
        return None
    skips_some_paths = bool(told.get("FetchInclude") or told.get("FetchExclude"))
    return JobClone(Path(told["LocalMediaDir"]), address, skips_some_paths)


def _output(*command: str) -> str:
    """Run a command in the job's own environment, which may name the repository and hold settings."""
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    return os.fsdecode(done.stdout)


def _last_fetch(git_dir: Path, common_dir: Path) -> tuple[set[str], float]:
    """The addresses that the latest fetch, or else the clone, got its refs from, and its time.

    Git empties FETCH_HEAD before it connects, so a fetch that was refused leaves no address.
    """
    for folder in (git_dir, common_dir):
        with suppress(FileNotFoundError), open(folder / "FETCH_HEAD", "rb") as file:
            # A line ends with `branch 'main' of ADDRESS`, or with just the address.
            sources = {os.fsdecode(line.split()[-1]) for line in file if line.strip()}
            return sources, os.fstat(file.fileno()).st_mtime
    first_change = _output("git", "reflog", "--format=%gs", "HEAD", "--").rstrip("\n").rpartition("\n")[2]
    if not first_change.startswith("clone: from "):
        return set(), 0
    source = _output("git", "ls-remote", "--get-url", "--", first_change.removeprefix("clone: from "))
    # A reflog's own dates can be set by the job. The oldest file is as old as the clone.
    return {source.rstrip("\n")}, min(item.stat(follow_symlinks=False).st_mtime for item in scan(common_dir))


def _is_same_repository(address: str, recorded: str) -> bool:
    """Compare two addresses without the SSH user name, which git leaves out of its records."""
    try:
        one, other = (parse_url(text)._replace(ssh_user="").identity for text in (address, recorded))
    except InputError:
        return False
    return one == other
