"""The state of this machine at one moment, for the kinds to query. Each part is read on first use."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from refcache.agents.agent import Agent, Job
from refcache.agents.known import find_agents
from refcache.agents.machine import Machine
from refcache.base.events import Work
from refcache.base.system.files import scan
from refcache.base.system.references import References
from refcache.base.system.users import JobUser
from refcache.base.text import printable
from refcache.base.urls import digest
from refcache.disk.item import DiskItem
from refcache.disk.recorded_sizes import RecordedSizes
from refcache.disk.running_jobs import Jobs
from refcache.disk.workspaces.focus import Focus
from refcache.store.borrowers import Borrower, workspace_tag
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry
from refcache.store.entries.reader import EntryReader
from refcache.store.history import FAILED, LogRecord, log_as_ours

_RECENT_SECONDS = 0.1


class LocalHost(Machine):
    """A Machine that also knows the agents, their jobs, the cache's entries and the pins."""

    def __init__(
        self,
        store: Store,
        work: Work,
        sizes: RecordedSizes | None = None,
        reader: EntryReader | None = None,
        starting: Path | None = None,
    ) -> None:
        """`starting` is the workspace of a job that waits for us to make room."""
        super().__init__(store)
        self.work, self.starting = work, starting
        # A caller that passes a reader shows the disk live, and measures entries later by itself.
        self._measure_entries = reader is None
        self.sizes = sizes or RecordedSizes(store)
        self.reader = reader or EntryReader(store)
        self.focus: Focus | None = None  # if set, only this one workspace is looked at
        self.memo: dict[object, Any] = {}  # a cache for answers that several kinds need
        self.unanswered: dict[str, str] = {}  # this prune's warnings, by the program that didn't answer

    def again(self, focus: Focus | None = None) -> LocalHost:
        """A new look at the machine, which reads everything afresh."""
        later = LocalHost(self.store, self.work, self.sizes, starting=self.starting)
        later.focus = focus or self.focus
        later.lasting, later.unanswered = self.lasting, self.unanswered
        return later

    def note_unanswered(self, asked: str, warning: str) -> None:
        """Warn that a program, such as Docker, didn't answer a safety check.

        Each prune warns once: as an event, in its result and in the history.
        """
        if asked not in self.unanswered:
            self.unanswered[asked] = warning = printable(warning)
            self.work.warn(warning)
            log_as_ours(
                self.store, LogRecord(time.time(), "guard", outcome=FAILED, error=warning, item=asked)
            )

    def skips(self, proof: str) -> bool:
        return self.focus is not None and self.focus.skips(proof)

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

    def disk_of(self, path: str | Path) -> str:
        return self.mounts.disk_of(os.fspath(path))

    @cached_property
    def cache_disk(self) -> str:
        return self.disk_of(self.store.root)

    @property
    def disks(self) -> set[str]:
        """The disks to show even if no item is on them."""
        starting = [self.disk_of(self.starting)] if self.starting else []
        return {self.cache_disk, *starting, *filter(self.may_look_at, self.mounts.local_disks())}

    # Agents, jobs and their users

    def reuse_recent_references(self) -> LocalHost:
        """Reuse the list of files in use, if it was read a moment ago, since reading every process is slow.

        The last check before a deletion must not call this.
        """
        read_at, references = self.lasting.get(References, (0, None))
        if references and time.monotonic() - read_at < _RECENT_SECONDS:
            self.references = references
        return self

    @cached_property
    def agents(self) -> list[Agent]:
        return find_agents(self)

    @cached_property
    def activity(self) -> Jobs:
        return Jobs(self, self.agents, self.starting)

    @property
    def jobs(self) -> list[Job]:
        return self.activity.running

    def job_stamp(self, uid: int) -> str:
        """Return a string that changes whenever a job of this user starts or ends."""
        busy = sorted(job.name for job in self.jobs if job.uid == uid)
        return f"{self.activity.last_seen(uid)} {busy}"

    @cached_property
    def users(self) -> dict[JobUser, Path]:
        """The users that jobs run as, with their homes. A user who only runs refcache is not included."""
        if self.focus:
            return self.focus.users
        named = [(user, agent.variables.get("HOME", "")) for agent in self.agents for user in agent.users]
        named += ((user, "") for user in self.activity.users_with_records)
        # If a user has several homes, use the first one that an agent names.
        named.sort(key=lambda pair: not pair[1])
        homes = {user.uid: (user, user.home(home)) for user, home in reversed(named)}
        return {user: home for user, home in homes.values() if home and self.may_look_at(home)}

    # Pins

    @cached_property
    def caches(self) -> list[Store]:
        """Our cache, and those of the agents and their users.

        Under sudo, our cache is not the one that their jobs use.
        """
        roots = {agent.cache_dir for agent in self.agents}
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
