"""Sorting the records by the directory that they turn out to describe."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from refcache.base.units import DAY
from refcache.disk.workspaces.lease_records import Visit, read_visits
from refcache.store.directory import Store
from refcache.store.workspace_leases import CHECKOUT, LEASED, OWN, RELEASED
from refcache.system.directory_identity import directory_identity
from refcache.system.files import scan

_UNREACHABLE_LIFETIME = 30 * DAY
# A job in a new container leaves a record that nobody can ever check.
_MOST_UNREACHABLE = 100


@dataclass
class Place:
    """A directory that can be seen from here."""

    root: Path
    identity: str
    visits: list[Visit] = field(default_factory=list)  # of this very directory, oldest first
    others: list[Visit] = field(default_factory=list)  # of folders in it, or made under another path
    replaced: bool = False

    @property
    def for_jobs(self) -> bool:
        return any(visit.kind != OWN for visit in self.visits)


class Places:
    def __init__(self, store: Store) -> None:
        visits, self.damaged = read_visits(store)
        self.here: dict[Path, Place] = {}
        self.unreachable: list[Visit] = []
        self.stale: list[Visit] = []  # they say nothing any more
        self._identity_at = cache(_identity_at)
        unmatched = [visit for visit in self._latest(visits) if not self._match(visit)]
        by_identity = {place.identity: place for place in self.here.values()}
        for visit in unmatched:
            self._sort_unmatched(visit, by_identity.get(visit.identity))
        self._merge_nested()
        self._expire(store.settings.max_age or _UNREACHABLE_LIFETIME)

    @property
    def own_checkouts(self) -> list[Path]:
        return [visit.path for place in self.here.values() for visit in place.visits if visit.kind == OWN]

    def _latest(self, visits: Sequence[Visit]) -> list[Visit]:
        latest = {(v.host, v.path, v.root, v.kind, v.identity): v for v in visits}
        taken_by_jobs = {(v.host, v.path): v.time for v in visits if v.kind == CHECKOUT and v.same_view}
        kept: list[Visit] = []
        for v in visits:
            outdone = v.kind == OWN and taken_by_jobs.get((v.host, v.path), 0) > v.time
            current = not outdone and latest[v.host, v.path, v.root, v.kind, v.identity] is v
            (kept if current or v.leased else self.stale).append(v)
        return kept

    def _match(self, visit: Visit) -> bool:
        if visit.host != os.uname().nodename or not (identity := self._identity_at(visit.root)):
            return False
        if visit.identity != identity or (visit.kind == OWN and not os.path.lexists(visit.path / ".git")):
            return False
        self.here.setdefault(visit.root, Place(visit.root, identity)).visits.append(visit)
        return True

    def _sort_unmatched(self, visit: Visit, same_directory: Place | None) -> None:
        place = self.here.get(visit.root)
        if not visit.same_view and same_directory:
            same_directory.others.append(visit)
        elif not visit.same_view or self._identity_at(visit.root) is None:
            self.unreachable.append(visit)
        elif place and (visit.leased or place.replaced):
            (place.visits if place.replaced else place.others).append(visit)
        elif not place and os.path.lexists(visit.root) and (visit.leased or visit.kind != OWN):
            self.here[visit.root] = Place(visit.root, "", [visit], replaced=True)
        elif not visit.leased:
            self.stale.append(visit)

    def _merge_nested(self) -> None:
        """A job's checkout inside a job workspace is part of it."""
        outer = {root: place for root, place in self.here.items() if place.for_jobs and not place.replaced}
        for root, place in list(self.here.items()):
            around = next((outer[folder] for folder in reversed(root.parents) if folder in outer), None)
            if around and all(visit.kind != OWN for visit in place.visits):
                around.others += (*place.visits, *place.others)
                del self.here[root]

    def _expire(self, lifetime: float) -> None:
        recent = [visit for visit in self.unreachable if time.time() - visit.time < lifetime]
        kept = {visit.file for visit in recent[-_MOST_UNREACHABLE:]}
        kept.update(visit.file for visit in self.unreachable if visit.leased)
        # What one view can't see, another may: there, the record of an own checkout is a guard.
        self.stale += (
            v for v in self.unreachable if v.file not in kept and v.kind != OWN and not v.same_view
        )
        self.unreachable = [visit for visit in self.unreachable if visit.file in kept]


def _identity_at(root: Path) -> str | None:
    """None if this user may not look."""
    try:
        return directory_identity(root) if os.path.realpath(root) == str(root) else ""
    except PermissionError:
        return None


def forget_stale_records(store: Store, *, above: int = 0) -> None:
    """Does nothing while there are at most `above` files."""
    if len(files := scan(store.workspaces)) <= above:
        return
    stale = {visit.file.name: visit.time for visit in Places(store).stale}
    records = (file.name for file in files if file.name.endswith((LEASED, RELEASED)))
    recorded = {name.partition(".")[0] for name in records if name not in stale}
    for file in files:
        with suppress(OSError):
            modified = os.lstat(file.path).st_mtime
            forgotten_size = file.name.partition(".")[0] not in recorded and time.time() - modified > DAY
            if stale.get(file.name) == modified or forgotten_size:
                os.unlink(file.path)
