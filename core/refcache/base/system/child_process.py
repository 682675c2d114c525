"""Running one child process: writing its input, reading its output, and making sure that it ends."""

from __future__ import annotations

import os
import selectors
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from refcache.base.events import POLL_SECONDS, Work

_LONGEST_LINE = 8192
# If we are killed, the pipe closes without a line and the shell ends git's whole process group.
_WATCHDOG = 'read -r _ || kill -s KILL -- "-$0"'
# A process that uses less of a core than this is only waiting in a loop, as curl does.
_BUSY_SHARE = 0.02
_TICKS = 0.025  # CPU time is counted in hundredths of a second, for each process


class StalledError(Exception):
    """For too long, the process has neither printed anything nor done any work."""


def run_process(
    argv: Sequence[str],
    work: Work,
    *,
    env: Mapping[str, str],
    cwd: Path | None,
    stdin: bytes | Path,
    on_line: Callable[[str], None],
    on_output: Callable[[bytes], object],
    on_alive: Callable[[], None],
    stall_timeout: float | None,
    locks: Sequence[int],
    umask: int,
    is_brief: bool = False,
    least_niceness: int = 0,
) -> int:
    """Run to the end, and return the exit status. Lines of stderr go to `on_line`, and stdout to `on_output`.

    The child inherits `locks`, so they stay held for as long as it could write. Set `is_brief` for a child
    that changes nothing and ends quickly. It then gets no watchdog, which would end it if we were killed.
    """
    work.check()
    with open(stdin if isinstance(stdin, Path) else os.devnull, "rb") as source:
        process = subprocess.Popen(
            argv,
            env=env,
            cwd=cwd or "/",
            stdin=subprocess.PIPE if stdin and isinstance(stdin, bytes) else source,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            pass_fds=locks,
            umask=umask,
            start_new_session=True,  # also leaves ssh no terminal to prompt on
        )
    with process, _ending_with_us(process, watched=not is_brief):
        _pass_on_niceness(process.pid, least_niceness)
        liveness = Liveness(process.pid, stall_timeout, on_alive) if stall_timeout else None
        _pump(process, stdin if isinstance(stdin, bytes) else b"", on_line, on_output, work, liveness)
        return process.wait()


def _pass_on_niceness(pid: int, least: int) -> None:
    """Give the child our niceness, or at least `least`.

    Linux may share the CPU between sessions (autogroup). The child has a session of its own, so that session
    must be made nice too.
    """
    if (niceness := max(os.getpriority(os.PRIO_PROCESS, 0), least)) > 0:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, pid, niceness)
            Path(f"/proc/{pid}/autogroup").write_text(str(niceness))


@contextmanager
def _ending_with_us(process: subprocess.Popen[bytes], *, watched: bool) -> Iterator[None]:
    watchdog = None
    try:
        if watched:
            watchdog = subprocess.Popen(
                ["/bin/sh", "-c", _WATCHDOG, str(process.pid)],
                env={},
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        yield
    except BaseException:
        # SIGTERM first lets git remove its lock files.
        with suppress(ProcessLookupError, PermissionError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(1)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        raise
    finally:
        if watchdog:
            watchdog.communicate(b"\n")


def _pump(
    process: subprocess.Popen[bytes],
    stdin: bytes,
    on_line: Callable[[str], None],
    on_output: Callable[[bytes], object],
    work: Work,
    liveness: Liveness | None,
) -> None:
    assert process.stdout and process.stderr
    partial_line = b""
    unsent = memoryview(stdin)
    with selectors.PollSelector() as selector:
        selector.register(process.stdout, selectors.EVENT_READ)
        selector.register(process.stderr, selectors.EVENT_READ)
        if process.stdin:
            os.set_blocking(process.stdin.fileno(), False)
            selector.register(process.stdin, selectors.EVENT_WRITE)
        while selector.get_map():
            work.check()
            ready = selector.select(POLL_SECONDS)
            if not ready and process.poll() is not None and not selector.select(0):
                break  # a daemon that git started, such as an ssh master, keeps the pipes open
            if liveness and not liveness.is_alive(spoke=bool(ready)):
                raise StalledError
            for key, _ in ready:
                if process.stdin and key.fileobj is process.stdin:
                    try:
                        unsent = unsent[os.write(key.fd, unsent[:65536]) :]
                    except BrokenPipeError:
                        unsent = unsent[:0]
                    if not unsent:
                        selector.unregister(process.stdin)
                        process.stdin.close()
                elif not (chunk := os.read(key.fd, 65536)):
                    selector.unregister(key.fileobj)
                elif key.fileobj is process.stdout:
                    on_output(chunk)
                else:
                    *lines, partial_line = (partial_line + chunk).replace(b"\r", b"\n").split(b"\n")
                    partial_line = partial_line[:_LONGEST_LINE]
                    for line in lines:
                        on_line(line[:_LONGEST_LINE].decode(errors="replace"))
    if partial_line:
        on_line(partial_line.decode(errors="replace"))


class Liveness:
    """Tells whether a silent child is still working, by the CPU and I/O of its session in /proc.

    Git prints nothing while it gets keep-alives or checks a large pack. Without /proc, only output counts.
    """

    def __init__(self, session: int, timeout: float, on_alive: Callable[[], None]) -> None:
        self._session = str(session)
        self._timeout = timeout
        self._on_alive = on_alive
        self._spoke_at = self._alive_at = self._looked_at = time.monotonic()
        self._seen: tuple[int, float] | None = None

    def is_alive(self, *, spoke: bool) -> bool:
        """False once no data has moved and no work was done for the whole timeout."""
        now = time.monotonic()
        if spoke:
            self._spoke_at = self._alive_at = self._looked_at = now
            self._seen = None
        # Looking reads all of /proc, so do it less often as the silence goes on.
        elif now - self._looked_at > min(max((now - self._spoke_at) / 4, 0.4), 5, self._timeout / 3):
            if self._has_worked(now - self._looked_at):
                self._alive_at = now
                self._on_alive()
            self._looked_at = now
        return now - self._alive_at <= self._timeout

    def _has_worked(self, seconds: float) -> bool:
        moved, computed, on_disk = self._totals()
        moved_before, computed_before = self._seen or (moved, computed)
        self._seen = (moved, computed)
        is_computing = abs(computed - computed_before) > seconds * _BUSY_SHARE + _TICKS
        return on_disk or moved != moved_before or is_computing

    def _totals(self) -> tuple[int, float, bool]:
        """The bytes read and written, the seconds of CPU, and whether any process is waiting on a disk."""
        from refcache.base.system.processes import process_ids, read_proc, read_status

        moved, ticks, on_disk = 0, 0, False
        for pid in process_ids():
            if (status := read_status(pid)) and status.session == self._session:
                ticks += status.cpu_ticks
                on_disk |= status.state == "D"
                # The first two lines are `rchar: N` and `wchar: N`.
                moved += sum(map(int, read_proc(pid, "io").split()[1:4:2]))
        return moved, ticks / os.sysconf("SC_CLK_TCK"), on_disk
