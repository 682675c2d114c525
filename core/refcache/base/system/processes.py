"""This machine's processes, as /proc shows them."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

from refcache.base.lean_typing import TYPE_CHECKING, NamedTuple
from refcache.base.text import printable

if TYPE_CHECKING:
    from refcache.base.system.users import JobUser


def read_proc(pid: str, name: str) -> bytes:
    """Read /proc/PID/NAME. Returns no bytes if the process has ended, or this user may not read it."""
    # This is called thousands of times in a prune, and a file object would double its cost.
    try:
        descriptor = os.open(f"/proc/{pid}/{name}", os.O_RDONLY)
    except OSError:
        return b""
    try:
        return b"".join(iter(partial(os.read, descriptor, 65536), b""))
    except OSError:
        return b""
    finally:
        os.close(descriptor)


class ProcessStatus(NamedTuple):
    """The fields of /proc/PID/stat that we use."""

    program: str
    state: str  # such as R for running, D for waiting on a disk, and Z for a zombie
    parent: str
    session: str
    cpu_ticks: int
    start_tick: int


def read_status(pid: str) -> ProcessStatus | None:
    """Read a process's status. Returns None if it has ended, or is hidden from this user."""
    # The program's name is in brackets, and may itself hold brackets and spaces.
    start, _, rest = os.fsdecode(read_proc(pid, "stat")).rpartition(")")
    if len(fields := rest.split()) < 20:
        return None
    cpu_ticks = int(fields[11]) + int(fields[12])
    return ProcessStatus(start.partition("(")[2], fields[0], fields[1], fields[3], cpu_ticks, int(fields[19]))


def process_ids() -> list[str]:
    """The ids of all processes. The list is empty on a system without /proc."""
    return list(filter(str.isdigit, os.listdir("/proc"))) if os.path.isdir("/proc/self") else []


class Process(NamedTuple):
    pid: str
    arguments: list[str]

    @property
    def parent(self) -> str:
        """Its parent's id. Empty if it has ended."""
        status = read_status(self.pid)
        return status.parent if status else ""

    @property
    def start_tick(self) -> int:
        """When it started, in clock ticks since boot. That tells it from a later process with the same id.

        0 if it has ended, even if it is still a zombie.
        """
        status = read_status(self.pid)
        return status.start_tick if status and status.state != "Z" else 0

    @property
    def started(self) -> float:
        """When it started, in seconds since the epoch. 0 if it has ended."""
        if not (tick := self.start_tick):
            return 0
        return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) + tick / os.sysconf("SC_CLK_TCK")

    @property
    def user(self) -> JobUser | None:
        """The user that the process runs as, or None if it has ended."""
        from refcache.base.system.users import JobUser

        ids = re.search(rb"(?m)^Uid:\s+(\d+).*\nGid:\s+(\d+)", read_proc(self.pid, "status"))
        return JobUser.of(int(ids[1]), int(ids[2])) if ids else None

    @property
    def folder(self) -> str:
        """Its working directory. Empty if it has ended, or is closed to this user."""
        with suppress(OSError):
            return os.readlink(f"/proc/{self.pid}/cwd")
        return ""

    @property
    def is_in_a_container(self) -> bool:
        """Whether the process has a different `/` from ours, so that its paths mean nothing here."""
        theirs, ours = (_root_mount(pid) for pid in (self.pid, "self"))
        return theirs != ours

    @property
    def variables(self) -> dict[str, str]:
        """The environment that it was started with. Empty if we may not read that."""
        pairs = (os.fsdecode(pair).partition("=") for pair in read_proc(self.pid, "environ").split(b"\0"))
        return {name: value for name, _, value in pairs if name}

    def __str__(self) -> str:
        program = os.fsdecode(read_proc(self.pid, "comm")).strip()
        return printable(f"process {self.pid}" + (f" ({program})" if program else ""))


def _root_mount(pid: str) -> list[list[bytes]]:
    """The device and the folder of the topmost mount at `/`."""
    mounts = (line.split(b" ") for line in read_proc(pid, "mountinfo").splitlines())
    return [fields[2:4] for fields in mounts if fields[4:5] == [b"/"]][-1:]


def all_processes() -> dict[str, Process]:
    """All processes by id, except kernel threads and zombies. Empty on a system without /proc."""
    lines = ((pid, read_proc(pid, "cmdline")) for pid in process_ids())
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
    """Whether /proc shows us this user's processes.

    With `hidepid`, it hides other users', and process 1 too.
    """
    return os.path.isdir("/proc/self") and (os.geteuid() in (0, user.uid) or bool(read_proc("1", "stat")))


def flag_in(arguments: Sequence[str], *names: str) -> str:
    """The last value of a flag on a command line, as `--name value` or as `--name=value`."""
    value = ""
    for word, following in zip(arguments, [*arguments[1:], ""]):
        name, has_value, given = word.partition("=")
        if name in names:
            value = given if has_value else following
    return value
