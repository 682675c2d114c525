"""Running a job's commands, and killing them at a random moment of their work."""

import os
import select
import shlex
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

DEADLOCK_SECONDS = 240
KILLED = 128 + signal.SIGKILL


class Ran(NamedTuple):
    status: int
    out: str
    err: str
    worked_seconds: float | None  # since it announced its work
    was_shot: bool


def _read(path):
    with suppress(OSError), open(path, "rb") as file:
        return file.read().decode(errors="replace")
    return ""


def descendants(pid):
    """Parents first."""
    children = map(int, _read(f"/proc/{pid}/task/{pid}/children").split())
    return [found for child in children for found in (child, *descendants(child))]


def processes_with(variable):
    """The command lines of those whose environment has this NAME=value."""
    pids = (name for name in os.listdir("/proc") if name.isdigit() and int(name) != os.getpid())
    ours = (pid for pid in pids if variable in _read(f"/proc/{pid}/environ").split("\0"))
    return [_read(f"/proc/{pid}/cmdline").replace("\0", " ") for pid in ours]


def the_command(pids):
    return pids[:1]


def the_relay(pids):
    """Or the wrapper of git-lfs."""
    return [pid for pid in pids if "import refcache.intercept." in _read(f"/proc/{pid}/cmdline")][:1]


def all_of_them(pids):
    return pids


class Shell:
    """The parent of a job's commands. Under the `name` of a runner's worker, it is that worker."""

    def __init__(self, scratch, name="sh"):
        self._out, self._err = Path(f"{scratch}.out"), Path(f"{scratch}.err")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self._process = subprocess.Popen([name], executable="/bin/sh", cwd="/", bufsize=0, **pipes)
        self.pipe = f"/proc/{self._process.pid}/fd/1"
        self._count = 0

    @property
    def announcement(self):
        """What the next command writes to `pipe` as its work begins."""
        return f"began-{self._count + 1}"

    def _hear(self, words, seconds):
        """An exit status, or one of these words. Others come late, from a command that was killed."""
        deadline = time.monotonic() + seconds
        while select.select([self._process.stdout], [], [], max(deadline - time.monotonic(), 0))[0]:
            line = self._process.stdout.readline().decode().strip()
            assert line, "the shell has ended"
            if line.isdigit() or line in words:
                return line
        return None

    def run(self, words, kill_after=None, victims=the_command):
        """`kill_after` counts from the announcement."""
        announcement, began, was_shot = self.announcement, None, False
        self._count += 1
        command, out, err = shlex.join(map(str, words)), *map(shlex.quote, map(str, (self._out, self._err)))
        # In a subshell, since the shell's own output must stay the pipe.
        self._process.stdin.write(f"(exec {command} </dev/null >{out} 2>{err}); echo $?\n".encode())
        if (heard := self._hear([announcement], DEADLOCK_SECONDS)) == announcement:
            began = time.monotonic()
            heard = None if kill_after is None else self._hear([], kill_after)
            if heard is None:
                was_shot = kill_after is not None and self._kill(victims)
                heard = self._hear([], DEADLOCK_SECONDS)
        assert heard, f"deadlock in {command}"
        return Ran(
            int(heard), _read(self._out), _read(self._err), began and time.monotonic() - began, was_shot
        )

    def _kill(self, victims):
        pids = victims(descendants(self._process.pid))
        for pid in pids:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        return bool(pids)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._kill(all_of_them)
        self._process.kill()
        self._process.communicate()
