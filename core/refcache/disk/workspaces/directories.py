"""The directories that jobs work in, and matching lease records to them."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

from refcache.agents.agent import Agent, JobFolder
from refcache.base.system.directory_identity import directory_identity
from refcache.base.system.files import scan
from refcache.base.system.users import JobUser
from refcache.base.units import DAY
from refcache.disk.workspaces.lease_records import LeaseRecord, read_lease_records
from refcache.store.borrowers import Borrower
from refcache.store.directory import Store
from refcache.store.workspace_leases import CHECKOUT, EMPTY, FILLED, LEASED, OWN, RELEASED

_UNREACHABLE_LIFETIME = 30 * DAY
# A job in a new container leaves a record that nobody can ever check.
_MOST_UNREACHABLE = 100


@dataclass
class Directory:
    """A directory that jobs work in, and that this process can see."""

    root: Path
    workspace: Path  # where jobs check out: the root, or a folder in it
    identity: str  # empty if it is not the directory that was recorded
    agent: Agent | None = None  # None if only records say that jobs work here
    told: JobFolder | None = None  # what that agent reports about this directory
    own_records: list[LeaseRecord] = field(default_factory=list)  # of this very directory, oldest first
    # The records of folders inside it, or of the same directory under another path.
    other_records: list[LeaseRecord] = field(default_factory=list)
    # The finder fills these in.
    name: str = ""
    last_used: float = 0
    job: str = ""
    lease: str = ""  # the job that holds a lease on it
    urls: dict[str, str] = field(default_factory=dict)  # by repository
    checkouts: list[Path] = field(default_factory=list)
    borrowers: list[Borrower] = field(default_factory=list)  # the borrowers that are removed with it
    on_cache_disk: bool = True

    @property
    def records(self) -> list[LeaseRecord]:
        return sorted([*self.own_records, *self.other_records], key=lambda record: record.time)

    @property
    def origins(self) -> set[str]:
        return {record.origin for record in self.own_records if record.kind != OWN}

    @property
    def belongs_to_jobs(self) -> bool:
        """Whether it is known to belong to jobs: an agent says so, or it was empty when a job first used it.

        A record alone is not enough, since someone may have run a job in their own clone.
        """
        origins = self.origins
        return self.agent is not None or EMPTY in origins or (bool(origins) and FILLED not in origins)

    @property
    def owner(self) -> JobUser | None:
        """Whose rights it is removed with."""
        if self.agent and self.told:
            return self.told.owner or self.agent.user
        return next((record.user for record in reversed(self.own_records) if record.kind != OWN), None)

    @property
    def goes_whole(self) -> bool:
        """Whether the directory is removed by one rename, since its agent would create it again.

        Any other directory is emptied instead.
        """
        return self.told is not None and not self.told.is_emptied

    @property
    def frame(self) -> list[Path]:
        """The folders that are there after a removal, from the root to the workspace."""
        if self.told and self.goes_whole and not self.told.checkout:
            return []
        if not self.workspace.is_relative_to(self.root):
            return []
        steps = self.workspace.parts[len(self.root.parts) :]
        return [self.root.joinpath(*steps[:depth]) for depth in range(len(steps) + 1)]


class SortedRecords:
    def __init__(self, store: Store, records: Sequence[LeaseRecord], known: Iterable[Directory] = ()) -> None:
        """`known` has the directories that are workspaces even without a record."""
        self.here = {directory.root: directory for directory in known}
        self.unreachable: list[LeaseRecord] = []
        self.stale: list[LeaseRecord] = []  # records that are of no use any more
        self._identity_at = cache(_identity_at)
        unmatched = [record for record in self._latest(records) if not self._match(record)]
        by_identity: dict[str, Directory] = {}
        if unmatched:  # this opens every directory, so only do it when needed
            for found in self.here.values():
                for identity in filter(None, (found.identity, self._identity_at(found.workspace))):
                    by_identity[identity] = found
        for record in unmatched:
            self._sort_unmatched(record, by_identity.get(record.identity))
        self._merge_nested()
        self._expire(store.settings.max_age or _UNREACHABLE_LIFETIME)

    @cached_property
    def own_checkouts(self) -> list[Path]:
        return [r.path for found in self.here.values() for r in found.own_records if r.kind == OWN]

    def _latest(self, records: Sequence[LeaseRecord]) -> list[LeaseRecord]:
        latest = {(r.host, r.path, r.root, r.kind, r.identity): r for r in records}
        taken_by_jobs = {(r.host, r.path): r.time for r in records if r.kind == CHECKOUT and r.same_view}
        kept: list[LeaseRecord] = []
        for r in records:
            outdone = r.kind == OWN and taken_by_jobs.get((r.host, r.path), 0) > r.time
            current = not outdone and latest[r.host, r.path, r.root, r.kind, r.identity] is r
            (kept if current or r.leased else self.stale).append(r)
        return kept

    def _match(self, record: LeaseRecord) -> bool:
        root = record.root
        if record.host != os.uname().nodename or not (identity := self._identity_at(root)):
            return False
        if record.identity != identity or (record.kind == OWN and not os.path.lexists(record.path / ".git")):
            return False
        self.here.setdefault(root, Directory(root, root, identity)).own_records.append(record)
        return True

    def _sort_unmatched(self, record: LeaseRecord, same_directory: Directory | None) -> None:
        root, found = record.root, self.here.get(record.root)
        if not record.same_view and same_directory:
            same_directory.other_records.append(record)
        elif not record.same_view or self._identity_at(root) is None:
            self.unreachable.append(record)
        elif found and (record.leased or not found.identity):
            (found.other_records if found.identity else found.own_records).append(record)
        elif not found and (record.leased or (record.kind != OWN and os.path.lexists(root))):
            self.here[root] = Directory(root, root, "", own_records=[record])
        elif not record.leased:
            self.stale.append(record)

    def _merge_nested(self) -> None:
        """Merge each job's checkout that is inside another job workspace into that workspace."""
        outer = {root: found for root, found in self.here.items() if found.belongs_to_jobs and found.identity}
        for root, found in list(self.here.items()):
            around = next((outer[folder] for folder in reversed(root.parents) if folder in outer), None)
            is_own = found.identity and any(record.kind == OWN for record in found.own_records)
            if around and not is_own and not found.goes_whole:
                around.other_records += found.records
                del self.here[root]
            elif not os.path.lexists(root):
                del self.here[root]

    def _expire(self, lifetime: float) -> None:
        recent = [record for record in self.unreachable if time.time() - record.time < lifetime]
        kept = {record.file for record in recent[-_MOST_UNREACHABLE:]}
        kept.update(record.file for record in self.unreachable if record.leased)
        # Never drop the record of someone's own checkout. Another host or container may see that folder, and
        # the record protects it there.
        self.stale += (
            r for r in self.unreachable if r.file not in kept and r.kind != OWN and not r.same_view
        )
        self.unreachable = [record for record in self.unreachable if record.file in kept]


def _identity_at(root: Path) -> str | None:
    """Return the directory's identity, or None if this user has no permission to read it."""
    try:
        return directory_identity(root) if os.path.realpath(root) == str(root) else ""
    except PermissionError:
        return None


def forget_stale_records(store: Store, *, above: int = 0) -> None:
    """Delete the lease records that are no longer useful. Do nothing if there are at most `above` files."""
    if len(files := scan(store.workspaces)) <= above:
        return
    stale = {r.file.name: r.time for r in SortedRecords(store, read_lease_records(store)[0]).stale}
    records = (file.name for file in files if file.name.endswith((LEASED, RELEASED)))
    recorded = {name.partition(".")[0] for name in records if name not in stale}
    for file in files:
        with suppress(OSError):
            modified = os.lstat(file.path).st_mtime
            # Release 0.2 keeps its sizes here.
            forgotten_size = file.name.partition(".")[0] not in recorded and time.time() - modified > DAY
            if stale.get(file.name) == modified or forgotten_size:
                os.unlink(file.path)
