"""The Pythons on this machine. Run with action, oldest or newest, it prints one for `.ci/run`."""

import glob
import os
import re
import subprocess
import sys
from functools import cache

# Read on import, before a test replaces HOME and PATH.
_PATTERNS = (
    *(f"{folder}/python3*" for folder in os.environ["PATH"].split(os.pathsep) if "shims" not in folder),
    f"{os.environ.get('PYENV_ROOT') or os.path.expanduser('~/.pyenv')}/versions/*/bin/python3",
    f"{os.environ.get('RUNNER_TOOL_CACHE', '/opt/hostedtoolcache')}/Python/*/*/bin/python3",
)


@cache
def _found():
    programs = {
        os.path.realpath(path)
        for pattern in _PATTERNS
        for path in glob.glob(pattern)
        if re.search(r"/python3(\.\d+)?$", path)
    }
    versions = {}
    for program in sorted(programs):
        probe = "import ensurepip, sys; print(*sys.version_info[:2])"
        said = subprocess.run([program, "-I", "-c", probe], capture_output=True, text=True).stdout
        if said:
            versions[tuple(map(int, said.split()))] = program
    return versions or {sys.version_info[:2]: os.path.realpath(sys.executable)}


def oldest_python(at_least):
    return _found()[min(version for version in _found() if version >= at_least)]


def newest_python():
    return _found()[max(_found())]


if __name__ == "__main__":
    floors = {"action": (3, 9), "oldest": (3, 10)}
    print(oldest_python(floors[sys.argv[1]]) if sys.argv[1] in floors else newest_python())
