"""Which processes and mounts use a folder, in any container.

Without root we see the mounts and arguments of every process, but the open files of only our own.
"""

from __future__ import annotations

import glob
import os
import re
import stat
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from refcache.base.events import Work
from refcache.base.system.child_process import run_process
from refcache.base.system.mounts import Address, MountTable, read_mount_table, upwards
from refcache.base.system.processes import Process, lineage, read_proc
from refcache.base.text import printable

# Links are resolved only in a process's first few arguments, where programs are named. It takes system calls,
# and a linker has thousands of arguments.
_ARGUMENTS_FOLLOWED = 4
_PATH_IN_A_WORD = re.compile(r"(?<![\w./])/[^\s:=,;'\"]+")
# The kernel updates a running thread's CPU time only once per tick, so a reading that is younger than a tick
# can't show that the process was idle.
_TICK, _OLDEST_READING = 0.01, 10
_LAYERS = re.compile(r"(?:^|,)(?:lower|upper|work)dir\+?=([^,]*)")


class _Reading(NamedTuple):
    """What one process was using."""

    activity: bytes  # differs once any of its threads has run
    time: float
    mount_text: bytes
    addresses: frozenset[Address]


class References:
    """A snapshot of the paths that processes and mounts use, indexed by each path and its parents."""

    def __init__(
        self, processes: dict[str, Process], mounts: MountTable, earlier: References | None = None
    ) -> None:
        """A process that has not run since the `earlier` snapshot is not read again."""
        self._mounts = mounts
        self._our_mount_text = read_mount_table("self")
        is_comparable = earlier is not None and earlier._our_mount_text == self._our_mount_text
        self._readings: dict[str, _Reading] = dict(earlier._readings) if earlier and is_comparable else {}
        self._tables = {self._our_mount_text: mounts}
        self._found: dict[Address, object] = {}
        self._mounted: list[tuple[Address, str]] = []  # our own mounts, and where
        self._cannot_tell = False
        if processes:
            self._read_proc(processes)
        else:
            folders = folders_by_lsof()
            self._cannot_tell = not folders
            for pid, path in folders:
                self._add(mounts.address_of(path), f"process {pid}")

    def to(self, path: str | Path) -> str | None:
        """Describe a process or mount that uses this real path or anything below it.

        None if there is none.
        """
        if self._cannot_tell:
            return "perhaps a process, which only /proc or lsof could tell"
        address = self._mounts.address_of(os.fspath(path))
        found = self._found.get(address)
        if found is None:
            for (device, root), point in self._mounted:
                is_mounted = device == address.device and f"{root}/".startswith(f"{address.path}/")
                # The mount through which we reach the path doesn't count as a use of it.
                if is_mounted and point != str(path):
                    found = f"a mount at {point}"
        return None if found is None else printable(str(found))

    def process_in(self, path: str | Path) -> Process | None:
        """A process that refers to this real path or to anything below it, if /proc shows one."""
        found = self._found.get(self._mounts.address_of(os.fspath(path)))
        return found if isinstance(found, Process) else None

    def _add(self, address: Address, who: object) -> None:
        for path in upwards(address.path):
            if (above := Address(address.device, path)) in self._found:
                return
            self._found[above] = who

    def _read_proc(self, processes: dict[str, Process]) -> None:
        us, ours = os.readlink("/proc/self"), self._mounts
        # Ignore the arguments of our parents, such as sudo. They repeat ours, which may name the item to
        # remove.
        callers = {process.pid for process in lineage(us, processes)}
        our_view, seen = _mount_view("self") or "unknown", set[Address]()
        for pid, process in processes.items():
            reading, activity = self._readings.get(pid), _activity_of(pid)
            age = time.monotonic() - reading.time if reading else 0
            if not (reading and activity and activity == reading.activity and _TICK < age < _OLDEST_READING):
                is_caller = pid in callers or process.arguments == processes[us].arguments
                reading = self._read(process, activity, our_view, is_us=pid == us, is_caller=is_caller)
                self._readings[pid] = reading
            self._table(reading.mount_text)
            # Most processes map the same libraries.
            for address in reading.addresses - seen:
                self._add(address, process)
            seen |= reading.addresses
        for table in self._tables.values():
            self._add_mounts(table)
        for file in glob.glob("/sys/block/loop*/loop/backing_file"):
            with suppress(OSError):
                image = os.fsdecode(Path(file).read_bytes().rstrip(b"\n"))
                self._add(ours.address_of(image), f"a disk image that is attached, {image}")

    def _read(
        self, process: Process, activity: bytes, our_view: str, *, is_us: bool, is_caller: bool
    ) -> _Reading:
        pid, ours = process.pid, self._mounts
        # Reading a mount table is slow, and most processes have the same table as ours.
        text = self._our_mount_text if _mount_view(pid) == our_view else read_mount_table(pid)
        theirs = self._table(text)
        # For a chrooted process, the links in /proc are paths as we see them, so our table applies.
        linked = ours if theirs is not ours and _shares_our_mounts(pid) else theirs
        addresses = set(map(linked.address_of, (*_open_paths(pid, is_us=is_us), *_mapped_files(pid))))
        if not is_caller:
            addresses.update(map(theirs.address_of, _named_paths(process, follow=theirs is ours)))
        return _Reading(b"" if is_us else activity, time.monotonic(), text, frozenset(addresses))

    def _table(self, text: bytes) -> MountTable:
        if text not in self._tables:
            self._tables[text] = MountTable(text)
        return self._tables[text]

    def _add_mounts(self, table: MountTable) -> None:
        for mount in table.by_point.values():
            here = self._mounts.by_point.get(mount.point)
            copied = here is not None and here[:2] == mount[:2]
            who = f"a mount at {mount.point}" if copied else f"a container that has it at {mount.point}"
            if not copied:
                self._add(Address(mount.device, mount.root), who)
            elif table is self._mounts and mount.root != "/":
                self._mounted.append((Address(mount.device, mount.root), mount.point))
            if mount.type != "overlay":
                continue
            for layers in _LAYERS.findall(mount.options):
                for layer in filter(os.path.isabs, layers.split(":")):
                    self._add(self._mounts.address_of(layer), who)


def _activity_of(pid: str) -> bytes:
    """Each thread's time on a core, and how often it has run. Empty if the kernel doesn't count that."""
    with suppress(OSError):
        counts = [read_proc(pid, f"task/{thread}/schedstat") for thread in os.listdir(f"/proc/{pid}/task")]
        if all(count and not count.startswith(b"0 ") for count in counts):
            return b"".join(counts)
    return b""


def _mount_view(pid: str) -> str | None:
    """An id that is equal for two processes with the same mount table. None for another user's process."""
    with suppress(OSError):
        return f"{os.readlink(f'/proc/{pid}/ns/mnt')} {os.readlink(f'/proc/{pid}/root')}"
    return None


def _shares_our_mounts(pid: str) -> bool:
    with suppress(OSError):
        return os.readlink(f"/proc/{pid}/ns/mnt") == os.readlink("/proc/self/ns/mnt")
    return False


def _open_paths(pid: str, *, is_us: bool) -> Iterator[str]:
    links = ["cwd", "exe", "root"]
    with suppress(OSError):
        links += (f"fd/{number}" for number in os.listdir(f"/proc/{pid}/fd"))
    for link in links:
        with suppress(OSError):
            if not (path := os.readlink(f"/proc/{pid}/{link}")).startswith("/"):
                continue
            # Two kinds of open descriptor don't count as a use: a folder, which is open for locking or
            # measuring, and a git config that another thread of ours is reading.
            if not link.startswith("fd/") or not (
                (is_us and ".git/" in path) or stat.S_ISDIR(os.stat(f"/proc/{pid}/{link}").st_mode)
            ):
                yield path


def _mapped_files(pid: str) -> Iterator[str]:
    return map(os.fsdecode, set(re.findall(rb"/[^\n]*", read_proc(pid, "maps"))))


def _named_paths(process: Process, *, follow: bool) -> Iterator[str]:
    folder = ""
    with suppress(OSError):
        folder = os.readlink(f"/proc/{process.pid}/cwd")
    for index, word in enumerate(process.arguments):
        if "/" not in word:
            continue
        value = word.partition("=")[2] if word.startswith("-") else word
        for path in {os.path.join(folder, value), *_PATH_IN_A_WORD.findall(word)}:
            if path.startswith("/") and not path.startswith("//"):
                yield os.path.normpath(path)
                if follow and index < _ARGUMENTS_FOLLOWED:
                    # Resolve only the folder: a virtualenv's python is a link that leads out of the
                    # virtualenv.
                    with suppress(OSError):
                        yield os.path.realpath(os.path.dirname(path))


def folders_by_lsof() -> list[tuple[str, str]]:
    """Each process and its working directory, for systems without /proc. Empty if lsof can't be asked."""
    output = bytearray()
    try:
        run_process(
            ["lsof", "-nP", "-w", "-d", "cwd", "-Fpn"],
            Work(),
            env={"PATH": f"{os.defpath}:/usr/sbin:/usr/local/sbin", "LC_ALL": "en_US.UTF-8"},
            cwd=None,
            stdin=b"",
            on_line=lambda _: None,
            on_output=output.extend,
            on_alive=lambda: None,
            stall_timeout=None,
            locks=(),
            umask=-1,
        )
    except OSError:
        return []
    found, pid = [], ""
    for line in os.fsdecode(bytes(output)).splitlines():
        if line.startswith("p"):
            pid = line[1:]
        elif line.startswith("n"):
            found.append((pid, line[1:]))
    return found
