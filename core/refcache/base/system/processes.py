"""This machine's processes, as /proc shows them."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Iterator
from contextlib import suppress

from refcache.base.lean_typing import TYPE_CHECKING, NamedTuple
from refcache.base.text import printable

if TYPE_CHECKING:
    from refcache.base.system.users import JobUser


def read_proc(pid: str, name: str) -> bytes:
    """Empty if the process has ended, or is closed to this user."""
    with suppress(OSError), open(f"/proc/{pid}/{name}", "rb", buffering=0) as file:
        return file.readall()
    return b""


class Process(NamedTuple):
    pid: str
    arguments: list[str]

    @property
    def _status(self) -> list[bytes]:
        """The fields of `stat` that follow the program's name."""
        return read_proc(self.pid, "stat").rpartition(b")")[2].split()

    @property
    def parent(self) -> str:
        return b"".join(self._status[1:2]).decode()

    @property
    def start_tick(self) -> int:
        """Tells it from a later process with the same id. 0 if it has ended, even if it is a zombie."""
        status = self._status
        return int(status[19]) if len(status) > 19 and status[0] != b"Z" else 0

    @property
    def started(self) -> float:
        """0 if it has ended."""
        if not (tick := self.start_tick):
            return 0
        return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) + tick / os.sysconf("SC_CLK_TCK")

    @property
    def user(self) -> JobUser | None:
        """None if it has ended."""
        from refcache.base.system.users import JobUser

        ids = re.search(rb"(?m)^Uid:\s+(\d+).*\nGid:\s+(\d+)", read_proc(self.pid, "status"))
        return JobUser.of(int(ids[1]), int(ids[2])) if ids else None

    @property
    def variables(self) -> dict[str, str]:
        """Those that it was started with, if we may see them."""
        pairs = (os.fsdecode(pair).partition("=") for pair in read_proc(self.pid, "environ").split(b"\0"))
        return {name: value for name, _, value in pairs if name}

    def __str__(self) -> str:
        program = os.fsdecode(read_proc(self.pid, "comm")).strip()
        return printable(f"process {self.pid}" + (f" ({program})" if program else ""))


def all_processes() -> dict[str, Process]:
    """By id. Empty where there is no /proc. Kernel threads and zombies are left out."""
    pids = filter(str.isdigit, os.listdir("/proc") if os.path.isdir("/proc/self") else ())
    lines = ((pid, read_proc(pid, "cmdline")) for pid in pids)
    return {pid: Process(pid, _arguments_in(line)) for pid, line in lines if line}


def lineage(pid: str, processes: dict[str, Process]) -> Iterator[Process]:
    """A process, then its parent, and so on."""
    seen = set()
    while pid in processes and pid not in seen:
        seen.add(pid)
        yield processes[pid]
        pid = processes[pid].parent


def ancestors() -> Iterator[Process]:
    """Our parent, then its parent, and so on. It reads no other process."""
    pid = Process("self", []).parent
    while line := read_proc(pid or "0", "cmdline"):
        yield (process := Process(pid, _arguments_in(line)))
        pid = process.parent


def _arguments_in(line: bytes) -> list[str]:
    return os.fsdecode(line).rstrip("\0").split("\0")


def sees_processes_of(user: JobUser) -> bool:
    """With `hidepid`, /proc hides other users' processes, the first process among them."""
    return os.path.isdir("/proc/self") and (os.geteuid() in (0, user.uid) or bool(read_proc("1", "stat")))
