"""What a relay has when git runs on this machine: the helper as its child, and the job's repository.

The helper is git's own HTTP helper, or ssh. It uses the job's own login, proxy and certificates.
"""

from __future__ import annotations

import os
import sys

from refcache.intercept.calling_git import git_dir_of_caller, variables_of
from refcache.intercept.packets import Pipes

SSH_URL = "REFCACHE_SSH_URL"  # ssh.sh sets this when the helper is ssh
# Python ignores SIGPIPE and SIGXFSZ, and a child would inherit that. The signal module is slow to load.
_IGNORED_BY_PYTHON = (13, 25)
_SIGTERM = 15
_LONGEST_TRACE = 1_000_000
_OWN_TRACES = ("GIT_TRACE_CURL", "GIT_CURL_VERBOSE")


def spawn(command: list[str], actions: list[tuple[int, int, int]], variables: dict[str, str]) -> int:
    """Start a program in the job's environment, with these variables added. Returns its process id."""
    try:
        environment = variables_of("self")  # Python may have added LC_CTYPE, which ssh would send on
    except OSError:
        environment = dict(os.environ)
    environment.pop(SSH_URL, None)
    return os.posix_spawn(
        command[0], command, environment | variables, file_actions=actions, setsigdef=_IGNORED_BY_PYTHON
    )


def last_status(trace: list[str]) -> int | None:
    """The HTTP status of the latest request in a trace. None if the server didn't answer that request."""
    for line in reversed(trace):
        if "=> Send header" in line:
            break
        if status := line.partition("<= Recv header: HTTP/")[2].split()[1:2]:
            return int(status[0]) if status[0].isdecimal() else None
    return None


class HostSide:
    def __init__(self, helper_command: list[str], *, is_ssh: bool) -> None:
        self._command, self._is_ssh = helper_command, is_ssh
        self._pid = 0
        self._status = 0
        self._trace: int | None = None
        # Git sets GIT_DIR for its HTTP helper, if it has a repository.
        self.git_dir = git_dir_of_caller() if is_ssh else os.environ.get("GIT_DIR", "")

    def start_helper(self) -> Pipes:
        self.end_helper()
        (their_input, our_output), (our_input, their_output) = os.pipe(), os.pipe()
        actions = [(os.POSIX_SPAWN_DUP2, their_input, 0), (os.POSIX_SPAWN_DUP2, their_output, 1)]
        self._pid = spawn(self._command, actions, {} if self._is_ssh else self._tracing())
        os.close(their_input)
        os.close(their_output)
        return Pipes(our_input, our_output)

    def _tracing(self) -> dict[str, str]:
        """The variables that send the helper's trace to a file in memory. Only that shows HTTP statuses."""
        if self._trace is None and hasattr(os, "memfd_create") and not any(map(os.environ.get, _OWN_TRACES)):
            try:
                self._trace = os.memfd_create("http-trace", 0)
                os.close(os.open(f"/proc/self/fd/{self._trace}", os.O_WRONLY))
            except OSError:
                self._trace = None
        if self._trace is None:
            return {}
        return {"GIT_TRACE_CURL": f"/proc/self/fd/{self._trace}", "GIT_TRACE_CURL_NO_DATA": "1"}

    def trace(self) -> list[str] | None:
        """The lines of the HTTP trace so far, which may hold secrets. None if there is no trace."""
        if self._trace is None or (size := os.fstat(self._trace).st_size) > _LONGEST_TRACE:
            return None
        return os.pread(self._trace, size, 0).decode(errors="replace").split("\n")

    def forget_trace(self) -> None:
        """Empty the trace. A daemon that the helper started, such as git's credential cache, has it open."""
        if self._trace is not None:
            os.ftruncate(self._trace, 0)

    def say(self, text: str) -> None:
        """Print a line in the job's log."""
        print(text, file=sys.stderr, flush=True)

    def end_helper(self) -> None:
        if self._pid:
            os.kill(self._pid, _SIGTERM)
            self.await_helper()

    def dismiss_helper(self) -> None:
        """End the helper and forget its failure, because we answer git in its place."""
        self.end_helper()
        self._status = 0

    def await_helper(self) -> int:
        """Returns its exit status, which is negative if a signal ended it."""
        if self._pid:
            self._pid, self._status = 0, os.waitpid(self._pid, 0)[1]
        return os.waitstatus_to_exitcode(self._status)

    def has_empty_repository(self) -> bool:
        """Guess, without starting a process, whether the job's repository is empty."""
        try:
            return bool(self.git_dir) and not os.listdir(f"{self.git_dir}/objects/pack")
        except OSError:
            return False
