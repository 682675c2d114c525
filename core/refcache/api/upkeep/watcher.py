"""The watcher: it looks at each disk's free space every second, and starts a round when one is needed.

Each round is a new process. So the watcher stays small, and a round that hangs or crashes doesn't stop it.
"""

from __future__ import annotations

import json
import os
import select
import signal
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from refcache.agents.machine import Machine, setup_records
from refcache.api.upkeep.floor_alarm import FloorAlarm
from refcache.base import version
from refcache.base.errors import BusyError, CacheError, explain, surviving_faults
from refcache.base.events import Work
from refcache.base.system.files import append_to_log
from refcache.base.system.mounts import MountTable
from refcache.base.system.processes import Process
from refcache.base.text import printable
from refcache.base.units import HOUR, MINUTE, format_age, format_time
from refcache.disk.disks import Disk
from refcache.intercept.shells import python_words
from refcache.store import locks, watchers
from refcache.store.config import FreeSpace, config_files
from refcache.store.directory import Store
from refcache.store.exclusive_lock import exclusive
from refcache.store.watchers import WatcherRecord

LOOK_SECONDS, QUICK_LOOK_SECONDS = 1.0, 0.2
ROUND_SECONDS = 10 * MINUTE
_LONGEST_ROUND = 2 * HOUR
_SLOW_CHECK_SECONDS = 10  # How often we check what seldom changes: the mounts, and refcache's own code.
_TAKEOVER_SECONDS = 5
# After a crash, the job's last processes may hold its workspace for a moment.
_LAST_ROUNDS_SECONDS = MINUTE
_URGENT, _REGULAR, _LAST = "urgent", "regular", "last"
_LOG_BYTES = 250_000


class WatcherLog:
    """The watcher's log, on stderr and in a file in the cache.

    If either can't be written, the watcher goes on.
    """

    def __init__(self, store: Store) -> None:
        self._file = watchers.log_file(store)
        self._said: dict[str, float] = {}

    def say(self, text: str, *, always: bool = False) -> None:
        """Unless `always`, a message is logged once a day, even if the figures in it change."""
        text, now = printable(" ".join(text.split()))[:2000], time.monotonic()
        if not always:
            gist = "".join(char for char in text[:80] if not char.isdigit())
            self._said = {said: moment for said, moment in self._said.items() if now - moment < 24 * HOUR}
            if gist in self._said:
                return
            self._said[gist] = now
        line = f"{format_time(time.time())} {text}\n"
        with suppress(OSError, ValueError):
            print(line, end="", file=sys.stderr, flush=True)
        with suppress(OSError):
            append_to_log(self._file, line.encode(errors="replace"), _LOG_BYTES)

    def forget(self) -> None:
        self._said.clear()


class _RunningRound:
    def __init__(self, store: Store, urgency: str) -> None:
        self.urgency, self.began = urgency, time.monotonic()
        self.freed_on: set[str] = set()
        self._unread = b""
        self._output, writing = os.pipe()
        command = [
            *python_words("refcache.api.upkeep.round", "m.main(*sys.argv[1:])"),
            str(store.root),
            urgency,
        ]
        pipes = [(os.POSIX_SPAWN_DUP2, writing, 1), (os.POSIX_SPAWN_DUP2, writing, 2)]
        try:
            self._pid = os.posix_spawn(command[0], command, os.environ, file_actions=pipes)
        except OSError:
            os.close(self._output)
            raise
        finally:
            os.close(writing)

    def fileno(self) -> int:
        return self._output

    def read(self) -> list[bytes] | None:
        """Read the round's new lines of output. Returns None once the round is over."""
        if not (chunk := os.read(self._output, 65536)):
            return None
        *lines, self._unread = (self._unread + chunk).split(b"\n")
        return lines

    def end(self) -> int:
        """Wait briefly for the round, then kill it, and return its exit status.

        Like any prune, it is safe to kill.
        """
        os.close(self._output)
        deadline = time.monotonic() + 0.5
        while not (ended := os.waitpid(self._pid, os.WNOHANG))[0]:
            if time.monotonic() > deadline:
                os.kill(self._pid, signal.SIGKILL)
                return os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
            time.sleep(0.005)
        return os.waitstatus_to_exitcode(ended[1])


class Watcher:
    def __init__(self, store: Store, worker: Process | None = None, workspace: Path | None = None) -> None:
        """With a `worker`, the watcher runs while that process lives, and then does a last round."""
        self._store, self._worker, self._workspace = store, worker, workspace
        self._worker_started = worker.start_tick if worker else None
        self._record = WatcherRecord.ours(for_a_job=worker is not None)
        self._log = WatcherLog(store)
        self._lock: ExitStack | None = None
        self._lock_inode: object = None
        self._is_announced = False
        self._alarms: dict[str, FloorAlarm] = {}
        self._reported_disks: set[str] = set()
        self._rounds: list[_RunningRound] = []
        self._stray_line = ""
        self._settings_stamp: object = None
        self._code_stamp = _stamp(version.__file__)
        self._next_slow_check = 0.0
        # A job's watcher skips the first round, because the start hook has just made room.
        self._next_round = time.monotonic() + ROUND_SECONDS if worker else 0.0

    def run(self) -> bool:
        """Returns True if refcache was upgraded, so that the caller should start it anew."""
        try:
            if self._worker:
                self._watch_a_job()
                return False
            return self._watch_permanently()
        finally:
            for running in self._rounds:
                running.end()
            self._drop_lock()

    def _watch_permanently(self) -> bool:
        with suppress(CacheError):
            self._store.prepare()
        if not self._take_over():
            return False
        self._log.say(f"refcache {version.__version__} is watching the disks for {self._store.root}.")
        while True:
            if newcomer := self._outranked_by():
                self._log.say(f"Handing over to refcache {newcomer.version}, process {newcomer.pid}.")
                return False
            if not self._holds_lock():
                self._log.say("Another watcher has taken over.")
                return False
            if not self._rounds and _stamp(version.__file__) not in (self._code_stamp, None):
                self._log.say("refcache was upgraded, so the watcher restarts.")
                return True
            self._look()

    def _watch_a_job(self) -> None:
        """Watch while the job's worker lives.

        Each job starts such a watcher, and only the one that holds the lock acts.
        """
        while self._worker and self._worker_started and self._worker.start_tick == self._worker_started:
            if self._outranked_by():
                self._drop_lock()
                self._wait(LOOK_SECONDS)
            elif self._holds_lock():
                self._look()
            else:
                self._wait(LOOK_SECONDS)
        self._drop_lock()
        deadline = time.monotonic() + _LAST_ROUNDS_SECONDS
        while self._rounds:
            self._wait(LOOK_SECONDS)
        while True:
            self._check_surroundings()
            self._start_round(_LAST)
            while self._rounds:
                self._wait(LOOK_SECONDS)
            floor = self._floor
            is_full = floor and any(disk.stops_jobs(floor) for disk in self._read_disks())
            if not is_full or time.monotonic() > deadline:
                return
            time.sleep(3)

    # One watcher for each cache

    def _take_over(self) -> bool:
        deadline = time.monotonic() + _TAKEOVER_SECONDS
        while not self._holds_lock():
            other = watchers.running_watcher(self._store)
            if time.monotonic() > deadline or (other and not self._record.outranks(other)):
                print(watchers.already_watched(self._store, other), file=sys.stderr)
                return False
            watchers.ask_to_give_way(self._store, self._record)
            time.sleep(QUICK_LOOK_SECONDS)
        return True

    def _holds_lock(self) -> bool:
        """Take or keep the watcher's lock, and return whether we should watch.

        That is also true if the lock can't be created, as on a disk with no free inode.
        """
        file = watchers.lock_file(self._store)
        if self._lock and _inode(file) != self._lock_inode:
            self._drop_lock()  # the cache was deleted, or its disk unmounted
        if not self._lock:
            if not self._store.locks.is_dir():
                return True  # filelock would create the folder, perhaps on the wrong disk after an unmount
            lock = ExitStack()
            try:
                lock.enter_context(exclusive(self._store, file, Work(), timeout=locks.BRIEFLY))
            except BusyError:
                return False
            except OSError:
                return not locks.is_held(file)
            self._lock, self._lock_inode, self._is_announced = lock, _inode(file), False
        self._is_announced = self._is_announced or watchers.announce(self._store, self._record)
        return True

    def _drop_lock(self) -> None:
        if self._lock:
            self._lock.close()
            self._lock = None

    def _outranked_by(self) -> WatcherRecord | None:
        newcomer = watchers.waiting_newcomer(self._store)
        return newcomer if newcomer and newcomer.outranks(self._record) else None

    # Looking

    @property
    def _floor(self) -> FreeSpace | None:
        return None if self._store.setting_problems else self._store.settings.min_free

    def _look(self) -> None:
        self._check_surroundings()
        now, floor = time.monotonic(), self._floor
        ringing = [
            disk for disk in self._read_disks() if floor and self._alarms[disk.path].rings(disk, floor, now)
        ]
        # A regular round may be in a long repack, so an urgent one doesn't wait for it.
        if ringing and not any(running.urgency == _URGENT for running in self._rounds):
            self._start_round(_URGENT)
        elif now >= self._next_round and not self._rounds:
            self._next_round = now + ROUND_SECONDS
            self._start_round(_REGULAR)
        is_falling = floor and any(alarm.is_falling_fast for alarm in self._alarms.values())
        self._wait(QUICK_LOOK_SECONDS if is_falling else LOOK_SECONDS)

    def _check_surroundings(self) -> None:
        store = self._store
        stamp = [_stamp(file) for file in (*config_files(store.config_file), setup_records(store))]
        if stamp != self._settings_stamp:
            if self._settings_stamp is not None:
                self._next_round = 0
            self._settings_stamp, self._next_slow_check = stamp, 0
            self._alarms = {disk: FloorAlarm() for disk in self._alarms}
            self._read_settings()
        if time.monotonic() >= self._next_slow_check:
            self._next_slow_check = time.monotonic() + _SLOW_CHECK_SECONDS
            self._find_disks()

    def _read_settings(self) -> None:
        store = self._store
        store.reload_settings()
        self._log.forget()
        if store.setting_problems:
            self._log.say(f"Nothing is removed while a setting is wrong. {store.setting_problems[0]}")
        elif not store.settings.min_free and not self._worker:
            self._log.say(f"min-free is not set, so there is only a round every {format_age(ROUND_SECONDS)}.")

    def _find_disks(self) -> None:
        mounts = MountTable.ours()
        wanted = {disk for disk in mounts.local_disks() if self._store.may_look_at(disk)}
        wanted |= {disk for disk in self._reported_disks if os.path.ismount(disk)}
        wanted |= {mounts.disk_of(str(path)) for path in (self._store.root, self._workspace) if path}
        for disk in sorted(self._alarms.keys() - wanted):
            self._log.say(f"The disk {disk} is gone. It is watched again when it comes back.")
        self._alarms = {disk: self._alarms.get(disk) or FloorAlarm() for disk in sorted(wanted)}

    def _read_disks(self) -> list[Disk]:
        disks = []
        for path in self._alarms:
            try:
                disks.append(Disk.at(path))
            except OSError as error:
                self._log.say(f"The disk {path} can't be read. {explain(error)}")
        return disks

    # Rounds

    def _start_round(self, urgency: str) -> None:
        if self._store.setting_problems:
            return
        try:
            self._rounds.append(_RunningRound(self._store, urgency))
        except OSError as error:
            self._log.say(f"A round could not be started. {explain(error)}")

    def _wait(self, seconds: float) -> None:
        """Wait until the time is up or a round has ended, and log what the rounds report meanwhile."""
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            for running in select.select(self._rounds, [], [], left)[0]:
                if (lines := running.read()) is None:
                    self._finish(running)
                    return
                for line in lines:
                    self._hear(running, line)
        for running in list(self._rounds):
            if time.monotonic() - running.began > _LONGEST_ROUND:
                self._log.say(f"A round was stopped after {format_age(_LONGEST_ROUND)}.")
                self._finish(running)

    def _hear(self, running: _RunningRound, line: bytes) -> None:
        if not line.startswith(b"{"):
            self._stray_line = line.decode(errors="replace")  # The last line of a traceback names the error.
            return
        with suppress(ValueError):
            message = json.loads(line)
            if "say" in message:
                self._log.say(message["say"], always=message.get("always", False))
            running.freed_on.update(message.get("freed", ()))
            if not self._reported_disks.issuperset(message.get("disks", ())):
                self._reported_disks.update(message["disks"])
                self._next_slow_check = 0

    def _finish(self, running: _RunningRound) -> None:
        self._rounds.remove(running)
        if status := running.end():
            self._log.say(f"A round ended with status {status}. {self._stray_line}")
        if running.urgency == _URGENT and (floor := self._floor):
            for disk in self._read_disks():
                freed = disk.path in running.freed_on
                self._alarms[disk.path].note_round(disk, floor, time.monotonic(), freed_something=freed)


def _stamp(path: str | Path) -> object:
    """A value that changes whenever the file does. None if the file is missing."""
    with suppress(OSError):
        status = os.stat(path)
        return status.st_ino, status.st_mtime_ns, status.st_size
    return None


def _inode(path: Path) -> object:
    with suppress(OSError):
        status = os.lstat(path)
        return status.st_dev, status.st_ino
    return None


def watch_a_job(cache_dir: str, worker: str, workspace: str) -> None:
    """The entry point of the watcher that a job's start hook leaves running."""
    os.chdir("/")
    os.closerange(3, 1024)
    from refcache.agents.known import find_agents

    store = Store(Path(cache_dir))
    with surviving_faults("a job's watcher", store.root):
        watcher = Watcher(store, Process(worker, []), Path(workspace))
        for agent in find_agents(Machine(store)):
            agent.prepare_for_a_full_disk()
        watcher.run()
