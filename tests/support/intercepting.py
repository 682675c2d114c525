"""Running plain git with and without the variables that send it through the cache."""

import os
import subprocess

from tests.support.machine import processes_mentioning, wait_for
from tests.support.repos import git


def shell(line, cwd, variables=None):
    cwd.mkdir(parents=True, exist_ok=True)
    fixed_dates = dict.fromkeys(("GIT_AUTHOR_DATE", "GIT_COMMITTER_DATE"), "1800000000 +0000")
    env = os.environ | fixed_dates | (variables or {})
    return subprocess.run(line, shell=True, cwd=cwd, env=env, capture_output=True, text=True, timeout=100)


def repository_state(path):
    if not (path / ".git").exists() and not (path / "HEAD").exists():
        return None
    git_dir = path / git(path, "rev-parse", "--git-dir")
    return {
        "refs": git(path, "for-each-ref"),
        "head": (git_dir / "HEAD").read_text(),
        "objects": git(path, "cat-file", "--batch-all-objects", "--batch-check"),
        "shallow": sorted((git_dir / "shallow").read_text().split())
        if (git_dir / "shallow").exists()
        else None,
        "config": git(path, "config", "--local", "--list"),
        "alternates": (git_dir / "objects/info/alternates").exists(),
        "fsck": git(path, "fsck", "--no-dangling"),
    }


def wait_for_fillers(cache_dir):
    """A relay's child may outlive git, and it is what starts a filler."""
    wait_for(
        lambda: (
            not any(
                "intercept.relay" in line or "filling " in line
                for line in processes_mentioning(str(cache_dir))
            )
        ),
        60,
    )
