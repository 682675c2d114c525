"""The released refcache, from this repository's history. Workflows pin it, and share caches with ours."""

import json
import subprocess
import sys

import pytest

from tests.support.machine import PROJECT, Ran
from tests.support.pythons import oldest_python

RELEASES = {"0.1": "392f41d", "0.2": "083415b", "0.3": "969265c"}
_START = """
import sys
sys.path.insert(0, sys.argv[1])
from refcache.cli.main import run
sys.exit(run(sys.argv[2:]))
"""


def _about_the_cache(done, status):
    """Release 0.2 can't be kept from finding the runners that other tests have running."""
    findings = [found for found in json.loads(done.stdout)["findings"] if found["check"] != "runners"]
    healthy = all(found["verdict"] != "problem" for found in findings)
    assert healthy == (status == 0), findings
    return Ran(done.args, status, json.dumps({"healthy": healthy, "findings": findings}), done.stderr)


def unpack_released(folder, version="0.1"):
    """Returns a function that runs its commands."""
    python = sys.executable if sys.version_info >= (3, 11) else oldest_python((3, 11))
    archive = subprocess.run(
        ["git", "-c", "safe.directory=*", "-C", PROJECT, "archive", RELEASES[version], "core"],
        capture_output=True,
    )
    if archive.returncode:
        pytest.skip(f"needs the commit {RELEASES[version]} in this clone")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)

    def released(*args, status=0):
        command = [python, "-I", "-c", _START, folder / "core", *args, *["--json"] * (args[0] == "doctor")]
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        if args[0] == "doctor":
            return _about_the_cache(done, status)
        assert done.returncode == status, done.stdout + done.stderr
        return Ran(args, status, done.stdout, done.stderr)

    released.program = [python, "-I", "-c", _START, folder / "core"]
    return released
