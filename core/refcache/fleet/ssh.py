"""Running a command on a host with the admin's own ssh."""

from __future__ import annotations

import os
import random
import shutil
import signal
import subprocess
import time
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from refcache.base.errors import RefcacheError
from refcache.base.events import CancelToken, Work
from refcache.base.system.child_process import run_process
from refcache.base.units import format_age, format_size
from refcache.fleet.host import Host
from refcache.fleet.ssh_errors import HostError, Trouble, was_turned_away

# These options override the admin's ssh config, so we set few, and none about host keys.
_ALWAYS = ("RemoteCommand=none", "ClearAllForwardings=yes")
# ControlPersist: a shared connection that we open goes to the background. Otherwise our ssh would wait for
# the sessions that join it, and end them when it is cancelled.
# LogLevel: OpenSSH 10 tells of a connection that was turned away only at this level.
_UNATTENDED = ("BatchMode=yes", "LogLevel=INFO", "ServerAliveInterval=15", "ControlPersist=60")
# The ssh for a jump host doesn't get our options. It has no terminal to prompt on, and these keep it from
# opening a window.
_NO_ASKPASS = {"SSH_ASKPASS_REQUIRE": "never", "SSH_ASKPASS": "false"}
_NOTICES = ("Warning: Permanently added", "** ")  # "** " starts ssh's advice on key exchanges.
_RETRY_DELAYS = (0.5, 1, 2, 4)


class Limits(NamedTuple):
    seconds: float  # for the whole call, or since the last sign of life
    bytes: int


class Reply(NamedTuple):
    status: int
    output: bytes
    last_lines: list[str]  # of stderr


class _TimedWork(Work):
    def __init__(self, seconds: float, cancel: CancelToken | None) -> None:
        super().__init__(None, cancel)
        self._seconds = seconds
        self.start_over()

    def start_over(self) -> None:
        self._deadline = time.monotonic() + self._seconds

    def check(self) -> None:
        super().check()
        if time.monotonic() > self._deadline:
            raise HostError(Trouble.NO_ANSWER, f"It gave no answer in {format_age(self._seconds)}.")


def require_ssh() -> None:
    if not shutil.which("ssh"):
        raise RefcacheError("ssh is not on the PATH.", "Install OpenSSH's client.")


def call(
    host: Host,
    command: str,
    limits: Limits,
    cancel: CancelToken | None = None,
    stdin: bytes = b"",
    hear: Callable[[str], bool] = lambda line: False,
) -> Reply:
    """Run a command, with no prompt of any kind.

    `hear` gets each line of stderr, and returns whether it is a sign of life.
    """
    argv = _command_line(host, "-T", _UNATTENDED, command)
    work = _TimedWork(limits.seconds, cancel)
    for delay in _RETRY_DELAYS:
        reply = _attempt(argv, work, limits, stdin, hear)
        if reply.output or not was_turned_away(reply.status, reply.last_lines):
            break
        if delay != _RETRY_DELAYS[-1]:
            work.sleep(delay * random.uniform(0.5, 1.5))
    return reply


def _attempt(
    argv: list[str], work: _TimedWork, limits: Limits, stdin: bytes, hear: Callable[[str], bool]
) -> Reply:
    last_lines: deque[str] = deque(maxlen=30)
    output = bytearray()
    received = 0

    def count(size: int) -> None:
        nonlocal received
        if (received := received + size) > limits.bytes:
            raise HostError(
                Trouble.BAD_ANSWER, f"It sent more than the limit of {format_size(limits.bytes)}."
            )

    def on_output(chunk: bytes) -> None:
        count(len(chunk))
        output.extend(chunk)

    def on_line(line: str) -> None:
        if hear(line):
            work.start_over()
            return
        count(len(line) + 1)
        if line and not line.startswith(_NOTICES):
            last_lines.append(line[:1000])

    status = run_process(
        argv,
        work,
        env={**os.environ, **_NO_ASKPASS},
        cwd=None,
        stdin=stdin,
        on_line=on_line,
        on_output=on_output,
        on_alive=lambda: None,
        stall_timeout=None,
        locks=(),
        umask=-1,
        # At normal priority, a hundred key exchanges at once would make the UI slow to react.
        least_niceness=12,
    )
    return Reply(status, bytes(output), list(last_lines))


def open_terminal(host: Host, command: str) -> int:
    """Hand the terminal over. The admin is looking, so here ssh may ask about a key or for a password."""
    # While ssh connects, Ctrl-C reaches us too, and is meant for ssh alone.
    earlier = signal.signal(signal.SIGINT, lambda *_: None)
    try:
        return subprocess.call(_command_line(host, "-t", (), command))
    finally:
        signal.signal(signal.SIGINT, earlier)


def _command_line(host: Host, terminal: str, options: tuple[str, ...], command: str) -> list[str]:
    given = (("-l", host.user), ("-p", host.port), ("-i", host.key_file))
    pairs = [*(("-o", option) for option in (*_ALWAYS, *options)), *(pair for pair in given if pair[1])]
    return ["ssh", terminal, *(str(word) for pair in pairs for word in pair), "--", host.address, command]
