"""Running refcache as a user would, and looking at what it did to the machine."""

import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from refcache.git.runner import git_version

REFCACHE = str(Path(sys.executable).with_name("refcache"))
PROJECT = Path(__file__).parents[2]

needs_root = pytest.mark.skipif(
    os.geteuid() != 0 or sys.platform != "linux",
    reason="needs root on Linux, to switch users or mount a tmpfs",
)
needs_lfs = pytest.mark.skipif(not shutil.which("git-lfs"), reason="needs the git-lfs package")
needs_node = pytest.mark.skipif(not shutil.which("node"), reason="needs the nodejs package")


def needs_git(major, minor):
    return pytest.mark.skipif(git_version() < (major, minor), reason=f"needs git {major}.{minor}")


class Ran(subprocess.CompletedProcess):
    @property
    def json(self):
        return json.loads(self.stdout)


def start(*args, env=None, user=None, **options):
    """`user` is a user id to run as, in a group that all such users share."""
    program = (
        [REFCACHE] if user is None else [sys.executable, str(PROJECT / "tests/support/as_user.py"), str(user)]
    )
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = [*program, *map(str, args)]
    return subprocess.Popen(command, env={**os.environ, **(env or {})}, text=True, **(pipes | options))


def refcache(*args, status=0, **options):
    process = start(*args, **options)
    out, err = process.communicate(timeout=120)
    assert "Traceback" not in err and "a bug in refcache" not in err, err
    assert process.returncode == status, f"exit {process.returncode}\n{out}{err}"
    return Ran(args, status, out, err)


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return result


def processes_mentioning(text):
    listing = subprocess.run(
        ["ps", "-Aww", "-o", "args="], capture_output=True, text=True, errors="replace"
    ).stdout
    return [line for line in listing.splitlines() if text in line]


def files_containing(secret, *folders):
    files = (path for folder in folders for path in Path(folder).rglob("*") if path.is_file())
    return [path for path in files if secret.encode() in path.read_bytes()]


def du(path):
    return int(subprocess.check_output(["du", "-sk", path]).split()[0]) * 1024


def overwrite(path, data):
    """Git makes its object files read-only."""
    path.chmod(0o644)
    path.write_bytes(data)


def script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


@contextmanager
def idle_process(*words, env=None, **options):
    """A process that has this command line and does nothing, until its `end` is called."""
    # In POSIX mode, `yes` takes any words after the first. It blocks once its pipe is full.
    variables = os.environ | {"POSIXLY_CORRECT": "1"} | (env or {})
    command = list(map(str, words))
    with subprocess.Popen(
        command, executable="/usr/bin/yes", stdout=subprocess.PIPE, env=variables, **options
    ) as process:
        try:
            assert process.stdout.read(1)
            process.end = lambda: (process.kill(), process.wait())
            yield process
        finally:
            process.kill()
