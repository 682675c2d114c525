"""This machine at one moment, as the kinds ask about it. Each part is read when it is first needed."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from refcache.agents.github.discovery import find_runners, installed_runners, may_look_at
from refcache.agents.github.runner import Runner
from refcache.agents.github.service import service_variables
from refcache.agents.github.status import cache_of
from refcache.base.errors import InputError
from refcache.base.events import Work
from refcache.base.system.files import scan
from refcache.base.system.mounts import MountTable
from refcache.base.system.processes import Process, all_processes
from refcache.base.system.references import References
from refcache.base.system.users import JobUser
from refcache.base.text import printable
from refcache.base.urls import digest
from refcache.disk.item import DiskItem
from refcache.disk.recorded_sizes import RecordedSizes
from refcache.disk.running_jobs import Jobs, RunningJob
from refcache.disk.workspaces.focus import Focus
from refcache.disk.workspaces.listed import listed_directories
from refcache.store.borrowers import Borrower, workspace_tag
from refcache.store.config import Settings
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry
from refcache.store.entries.reader import EntryReader
from refcache.store.history import FAILED, LogRecord, log_as_ours

_RECENT_SECONDS = 0.1


class LocalHost:
    def __init__(
        self,
        store: Store,
        work: Work,
        sizes: RecordedSizes | None = None,
        reader: EntryReader | None = None,
        starting: Path | None = None,
    ) -> None:
        """`starting` is the workspace of a job that waits for us to make room."""
        self.store, self.work, self.starting = store, work, starting
        # Whoever keeps a reader shows the disk live, and measures in their own time.
        self._measure_entries = reader is None
        self.sizes = sizes or RecordedSizes(store)
        self.reader = reader or EntryReader(store)
        self.now = time.time()
        self.problems: dict[str, None] = {}
        self.focus: Focus | None = None  # if set, other workspaces than this one are left out
        self.memo: dict[object, Any] = {}  # for kinds that share one answer
        self.lasting: dict[object, Any] = {}  # answers that the later looks of one prune reuse
        self.unanswered: dict[str, str] = {}  # what one prune's guards said, by whom they asked in vain

    def again(self, focus: Focus | None = None) -> LocalHost:
        later = LocalHost(self.store, self.work, self.sizes, starting=self.starting)
        later.focus = focus or self.focus
        later.lasting, later.unanswered = self.lasting, self.unanswered
        return later

    @property
    def settings(self) -> Settings:
        return self.store.settings

    def note(self, problem: str) -> None:
        self.problems[printable(problem)] = None

    def note_unanswered(self, asked: str, warning: str) -> None:
        """A guard got no answer. One prune says so once: at once, in its result, and in the history."""
        if asked not in self.unanswered:
            self.unanswered[asked] = warning = printable(warning)
            self.work.warn(warning)
            log_as_ours(
                self.store, LogRecord(time.time(), "guard", outcome=FAILED, error=warning, item=asked)
            )

    def may_look_at(self, path: str | Path) -> bool:
        return may_look_at(self.store, path)

    def skips(self, file: str) -> bool:
        return self.focus is not None and self.focus.skips(file)

    @cached_property
    def entries(self) -> list[Entry]:
        return list(map(self.without_dead_leases, self.reader.scan(measure_missing=self._measure_entries)))

    def without_dead_leases(self, entry: Entry) -> Entry:
        if not any(borrower.lease_until for borrower in entry.borrowers):
            return entry
        borrowers = (b._replace(lease_until=None) if self.is_dead_lease(b) else b for b in entry.borrowers)
        return replace(entry, borrowers=tuple(borrowers))

    def is_dead_lease(self, borrower: Borrower) -> bool:
        if not (borrower.lease_until and borrower.checked):
            return False
        same_view = f"-{workspace_tag(borrower.workspace)}-" in borrower.record.name
        return self.activity.has_ended(borrower.workspace, borrower.since, same_view=same_view)

    # Disks

    @cached_property
    def mounts(self) -> MountTable:
        return MountTable.ours()

    def disk_of(self, path: str | Path) -> str:
        return self.mounts.disk_of(os.fspath(path))

    @cached_property
    def cache_disk(self) -> str:
        return self.disk_of(self.store.root)

    @property
    def disks(self) -> set[str]:
        """Those worth showing even with no item on them."""
        starting = [self.disk_of(self.starting)] if self.starting else []
        return {self.cache_disk, *starting, *filter(self.may_look_at, self.mounts.local_disks())}

    # Who is at work

    @cached_property
    def processes(self) -> dict[str, Process]:
        return all_processes()

    @cached_property
    def references(self) -> References:
        references = References(self.processes, self.mounts)
        self.lasting[References] = time.monotonic(), references
        return references

    def reuse_recent_references(self) -> LocalHost:
        """Reading every process is slow. The last look before a deletion must not call this."""
        read_at, references = self.lasting.get(References, (0, None))
        if references and time.monotonic() - read_at < _RECENT_SECONDS:
            self.references = references
        return self

    @cached_property
    def runners(self) -> list[Runner]:
        if "installed runners" not in self.lasting:
            self.lasting["installed runners"] = installed_runners(self.store)
        return find_runners(self.store, self.processes, self.lasting["installed runners"])

    @cached_property
    def variables(self) -> dict[Runner, dict[str, str]]:
        """Those of each runner's jobs. A full disk may have stopped it, so its service's count too."""
        found = {}
        for runner in self.runners:
            listener = runner.listener(self.processes)
            found[runner] = service_variables(runner) | (listener.variables if listener else {})
            with suppress(InputError):
                found[runner] |= runner.read_env().variables
        return found

    @cached_property
    def activity(self) -> Jobs:
        return Jobs(self.store, self.runners, self.processes, self.starting, self.skips)

    @cached_property
    def jobs(self) -> list[RunningJob]:
        """A job that is waiting in our start hook is not yet running."""
        # The agent behind `workspace-dirs` may never call us, and then only its processes show a job.
        jobs = list(self.activity.running)
        for folder, owner in self.listed.items():
            if folder != self.starting and (process := self.references.process_in(folder)):
                jobs.append(RunningJob(None, owner.uid, process.started, f"{process} in {folder}"))
        return jobs

    def job_stamp(self, uid: int) -> str:
        """Differs once a job of this user has started or ended."""
        busy = sorted(job.name for job in self.jobs if job.uid == uid)
        return f"{self.activity.last_seen(uid)} {busy}"

    @cached_property
    def listed(self) -> dict[Path, JobUser]:
        """The directories that `workspace-dirs` names, and their owners."""
        return listed_directories(self.store, self.skips)

    @cached_property
    def users(self) -> dict[JobUser, Path]:
        """Those whom jobs run as, with their homes. A user who only runs refcache is not among them."""
        if self.focus:
            return self.focus.users
        named = [(runner.user, self.variables[runner].get("HOME", "")) for runner in self.runners]
        named += ((user, "") for user in (*self.listed.values(), *self.activity.agents))
        homes = {user.uid: (user, user.home(home)) for user, home in reversed(named)}
        return {user: home for user, home in homes.values() if home and self.may_look_at(home)}

    # Pins

    @cached_property
    def caches(self) -> list[Store]:
        """Ours, and those of the runners' users: under sudo, ours is not the one that their jobs read."""
        roots = {cache_of(runner) for runner in self.runners}
        roots |= {home / ".cache/refcache" for user, home in self.users.items() if user.uid != os.geteuid()}
        others = (Store(root) for root in roots if root and os.path.isdir(root / ".refcache"))
        return [self.store, *(store for store in others if store.root != self.store.root)]

    @cached_property
    def _pins(self) -> set[str]:
        return _pins_in(self.store)

    @cached_property
    def _pins_anywhere(self) -> set[str]:
        return set().union(*map(_pins_in, self.caches))

    def is_pinned(self, item: DiskItem, *, in_cache: bool) -> bool:
        pins = self._pins if in_cache else self._pins_anywhere
        return bool(pins) and pin_name(item) in pins


def pin_name(item: DiskItem) -> str:
    return item.pin_key or "item-" + digest(f"{os.uname().nodename}:{item.path or item.key}", 16)


def _pins_in(store: Store) -> set[str]:
    with suppress(PermissionError):
        return {pin.name for pin in scan(store.pins)}
    return set()
