"""Starting work that outlives a job, and holds none of its pipes, locks or directories."""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path

from refcache.agents.this_job import JOB_MARKS
from refcache.git.environment import job_environment

# The program forks after it has read its input, so the caller returns at once and leaves no zombie.
_START = """
import os, sys
data = sys.stdin.buffer.read()
if os.fork():
    os._exit(0)
os.nice(max(10 - os.nice(0), 0))
sys.path.append(sys.argv[1])
__import__(sys.argv[2], fromlist=["main"]).main(data)
"""


def start_detached(module: str, data: bytes, label: str) -> None:
    """Call `main(data)` of one of our modules, at low priority. `ps` shows the label.

    The priority is not the lowest. On a busy machine the process would then starve, while jobs wait for its
    lock.
    """
    subprocess.run(
        [sys.executable, "-I", "-S", "-c", _START, str(Path(__file__).parents[2]), module, label],
        input=data,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env={name: value for name, value in job_environment().items() if name not in JOB_MARKS},
        cwd="/",
        start_new_session=True,
        check=False,
    )
