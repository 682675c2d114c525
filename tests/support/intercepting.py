"""Running plain git with and without the variables that send it through the cache."""

import hashlib
import os
import shlex
import subprocess
import sys
from contextlib import suppress

from refcache import RefcacheError
from refcache.intercept import shim
from tests.support.machine import processes_mentioning, script, wait_for
from tests.support.repos import configure, git


def through_the_cache(cache_dir, folder):
    """What `refcache env --path` sets up, without the start of a Python."""
    shim.install(on_path := shim.folder_in(folder, cache_dir), cache_dir)
    return {"PATH": f"{on_path}:{os.environ['PATH']}"}


_UNTRUSTED_RELAY = """
import os, subprocess, sys
from refcache.intercept.conversation import relay_between
from refcache.intercept.packets import Pipes
cache_dir, *command = sys.argv[1:]
helper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
pipes = Pipes(os.dup(helper.stdout.fileno()), os.dup(helper.stdin.fileno()))
helper.stdin.close(), helper.stdout.close()
relay_between(cache_dir, command[-1], Pipes(0, 1), pipes, patience=60)
os._exit(0)
"""


def as_for_a_container(cache_dir, folder):
    """The relay's core between git and its helper, with no knowledge of either."""
    real = subprocess.check_output(["git", "--exec-path"], text=True).strip()
    command = shlex.join([sys.executable, "-c", _UNTRUSTED_RELAY, str(cache_dir), f"{real}/git-remote-http"])
    script(folder / "git-remote-http", f'unset GIT_EXEC_PATH; exec {command} "$@"')
    for name in set(os.listdir(real)) - {"git-remote-http"}:
        (folder / name).symlink_to(f"{real}/{name}")
    return {"GIT_EXEC_PATH": str(folder), "PATH": f"{real}:{os.environ['PATH']}"}


def shell(line, cwd, variables=None):
    cwd.mkdir(parents=True, exist_ok=True)
    fixed_dates = dict.fromkeys(("GIT_AUTHOR_DATE", "GIT_COMMITTER_DATE"), "1800000000 +0000")
    env = os.environ | fixed_dates | (variables or {})
    return subprocess.run(line, shell=True, cwd=cwd, env=env, capture_output=True, text=True, timeout=100)


def lfs_objects(git_dir):
    files = (path for path in git_dir.glob("lfs/objects/**/*") if path.is_file())
    return {
        path.name: (hashlib.sha256(path.read_bytes()).hexdigest(), path.stat().st_nlink) for path in files
    }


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
        "config": sorted(git(path, "config", "--local", "--list").splitlines()),  # git-lfs's order varies
        "alternates": (git_dir / "objects/info/alternates").exists(),
        "fsck": git(path, "fsck", "--no-dangling"),
        "lfs": lfs_objects(git_dir),
    }


class Twice:
    """Runs a line in two folders, and holds ours to plain git's result, requests and bytes."""

    def __init__(self, cache, server, folder, variables):
        self.cache, self.server, self.folder, self.variables = cache, server, folder, variables
        # The newest git repacks behind a fetch, while we would be reading the repository.
        configure("maintenance.autoDetach", "false")

    def _run(self, line, name, variables, before):
        before()
        self.server.reset_counts()
        ran = shell(line, self.folder / name, variables)
        ran.requests, ran.downloaded = len(self.server.requests), self.server.bytes_sent
        ran.packs, ran.lfs_downloads = self.server.packs_sent, self.server.lfs_sent
        return ran

    def _history(self):
        with suppress(RefcacheError, OSError):
            return self.cache.log()
        return []

    def __call__(
        self, line, look_at=("r",), before=lambda: None, *, asks_twice=False, seen=lambda state: state
    ):
        """`outcomes` is what the history says of our fetches. With `asks_twice`, the cache is at fault."""
        theirs, earlier = self._run(line, "theirs", None, before), len(self._history())
        ours = self._run(line, "ours", self.variables, before)
        records = self._history()[::-1][earlier:]
        ours.plain, ours.outcomes = theirs, [record.outcome for record in records]
        ours.notes = " ".join(record.note for record in records).strip()
        told = f"{line}\n{ours.stderr}\n{theirs.stderr}\n{ours.outcomes} {ours.notes}"
        assert (ours.returncode, ours.stdout) == (theirs.returncode, theirs.stdout), told
        for name in look_at:
            got, right = (repository_state(self.folder / side / name) for side in ("ours", "theirs"))
            assert (got and seen(got)) == (right and seen(right)), f"{told}\n{got}\n{right}"
        if not asks_twice:
            assert ours.requests <= theirs.requests, told
            # The server's progress lines vary, and so do the lengths of its packets.
            assert ours.downloaded <= theirs.downloaded * 1.01 + 400, told
        return ours


def wait_for_fillers(cache_dir):
    """They outlive a checkout with `on-miss: shallow`."""
    wait_for(lambda: not any("filling " in line for line in processes_mentioning(str(cache_dir))), 60)
