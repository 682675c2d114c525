"""Reading the workspaces: from the records and a glance at each, with no walk."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from refcache.base.errors import explain
from refcache.base.events import Progress, Work
from refcache.disk.workspaces import guards
from refcache.disk.workspaces.lease_records import Visit
from refcache.disk.workspaces.recorded import Place, Places
from refcache.disk.workspaces.recorded_sizes import RecordedSizes
from refcache.disk.workspaces.workspace import Workspace, WorkspaceState
from refcache.entries.entry import Entry
from refcache.git.configfile import origin_url, read_config_text
from refcache.store.borrowers import Borrower
from refcache.store.directory import Store
from refcache.store.workspace_leases import OWN
from refcache.system.directory_identity import directory_identity
from refcache.system.mounts import mount_points
from refcache.system.processes import Processes, checkouts_in, last_git_activity
from refcache.system.walk import Walk

Loan = tuple[Entry, Borrower]


class WorkspaceReader:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.sizes = RecordedSizes(store)
        self.problems: list[str] = []  # of the last scan

    def scan(self, entries: Iterable[Entry]) -> list[Workspace]:
        """Largest first. `entries` tell what each borrows."""
        glance = _Glance(self._store, entries, Processes())
        self.problems = [
            f"The workspace record {file} is damaged. `refcache doctor --repair` drops it."
            for file in glance.places.damaged
        ]
        found = [*map(self.sizes.add_to, glance.reachable()), *glance.unreachable()]
        return sorted(found, key=lambda workspace: (-workspace.size_bytes, workspace.name))

    def look_closely(self, root: Path, entries: Iterable[Entry], walk: Walk) -> Workspace | None:
        """One workspace as it is now, with all that a walk of it has shown."""
        glance = _Glance(self._store, entries, Processes(with_open_files=True))
        place = glance.places.here.get(root)
        return glance.describe(place, walk) if place else None

    def measure(self, workspace: Workspace, work: Work) -> tuple[Workspace, Walk]:
        walk = Walk(workspace.path, work)
        self.sizes.save(workspace, walk)
        if workspace.obstacle and workspace.obstacle.startswith(guards.UNDELETABLE):
            workspace = replace(workspace, obstacle=None)
        return self.sizes.add_to(workspace), walk

    def measure_those(
        self, workspaces: Iterable[Workspace], wanted: Callable[[Workspace], bool], work: Work
    ) -> list[Workspace]:
        """Returns them all. A damaged record and a folder that can't be read are warned of."""
        for problem in self.problems:
            work.warn(problem)
        found = list(workspaces)
        chosen = [index for index, workspace in enumerate(found) if workspace.identity and wanted(workspace)]
        for done, index in enumerate(chosen):
            work.emit(Progress("", "Measuring workspaces", done * 100 // len(chosen)))
            try:
                found[index], walk = self.measure(found[index], work)
            except OSError as error:
                work.warn(f"{found[index].path} was not measured. {explain(error)}")
                continue
            for folder in walk.problems[:3]:
                work.warn(f"{folder.location} {folder.problem}, so its size is not counted.")
        return found


class _Glance:
    """The records, the borrowers, the mounts and the processes at one moment."""

    def __init__(self, store: Store, entries: Iterable[Entry], processes: Processes) -> None:
        self._store = store
        self._processes = processes
        self.places = Places(store)
        self._own = self.places.own_checkouts
        self._mounts = mount_points()
        self._loans: dict[Path, list[Loan]] = {}
        self._unseen_loans: list[Loan] = []
        for loan in ((entry, b) for entry in entries for b in entry.borrowers if b.git_dir):
            self._place_loan(loan)

    def _place_loan(self, loan: Loan) -> None:
        top = loan[1].workspace
        if not loan[1].checked:
            self._unseen_loans.append(loan)
            return
        roots = [folder for folder in (top, *top.parents) if folder in self.places.here]
        if not any(root == top or self.places.here[root].for_jobs for root in roots):
            # Nothing says that it is a job's, as when release 0.1 made it.
            with suppress(OSError):
                self.places.here[top] = Place(top, directory_identity(top))
                roots.append(top)
        for root in roots:
            self._loans.setdefault(root, []).append(loan)

    def reachable(self) -> Iterator[Workspace]:
        return map(self.describe, self.places.here.values())

    def describe(self, place: Place, walk: Walk | None = None) -> Workspace:
        root, loans = place.root, self._loans.get(place.root, [])
        visits = sorted([*place.visits, *place.others], key=lambda visit: visit.time)
        known = [visit.path for visit in visits if visit.path.is_relative_to(root)]
        checkouts = [] if place.replaced else checkouts_in(root, [*known, *(walk.checkouts if walk else ())])
        recorded, job = _latest(visits, loans)
        active = last_git_activity(checkouts)
        inode = _inode(root)
        user = _lease_holder(visits, loans)
        if (
            not user
            and visits
            and active > recorded
            and time.time() - active < self._store.settings.lease_time
        ):
            user = "git has run there since the last release"
        if not user and inode and not place.replaced:
            user = self._processes.working_in(root, walk.inodes if walk else [inode])
        urls = {entry.repository: entry.url for entry, _ in loans}
        for url in filter(None, (origin_url(read_config_text(path / ".git")) for path in checkouts)):
            urls.setdefault(url.identity, url.text)
        return Workspace(
            root,
            WorkspaceState.IN_USE if user else WorkspaceState.IDLE,
            max(recorded, active),
            f"in use: {user}" if user and place.for_jobs else self._obstacle(place, checkouts),
            repositories=tuple(urls),
            urls=tuple(urls.values()),
            job=job,
            host=os.uname().nodename,
            own=not place.for_jobs,
            on_cache_disk=bool(inode and inode[0] == self._store.root.stat().st_dev),
            identity=place.identity,
            user=next((visit.user for visit in reversed(place.visits) if visit.kind != OWN), None),
            records=tuple(visit.file for visit in visits if not visit.leased),
            checkouts=tuple(checkouts),
        )

    def _obstacle(self, place: Place, checkouts: Sequence[Path]) -> str | None:
        if not place.for_jobs:
            return "someone's own checkout" if place.visits else "not known to be a job's"
        if place.replaced:
            return guards.REPLACED
        own = [*self._own, *(place.root for visit in place.others if visit.kind == OWN)]
        return (
            guards.what_it_holds(place.root, self._store.root, place.visits, own)
            or guards.mount_inside(place.root, self._mounts)
            or guards.doubt_about_records([place.root, *checkouts], place.visits, self.places.damaged)
        )

    def unreachable(self) -> Iterator[Workspace]:
        groups: dict[tuple[str, Path], tuple[list[Visit], list[Loan]]] = {}
        for visit in self.places.unreachable:
            groups.setdefault((visit.host, visit.root), ([], []))[0].append(visit)
        # A container's checkout into a directory that we can see is listed as that directory.
        seen = {(visit.host, visit.path) for place in self.places.here.values() for visit in place.others}
        for loan in self._unseen_loans:
            host, top = loan[1].host, loan[1].workspace
            root = next((folder for folder in top.parents if (host, folder) in groups), top)
            if (host, top) not in seen:
                groups.setdefault((host, root), ([], []))[1].append(loan)
        for (host, root), (visits, loans) in groups.items():
            moment, job = _latest(visits, loans)
            urls = {entry.repository: entry.url for entry, _ in loans}
            yield Workspace(
                root,
                WorkspaceState.UNREACHABLE,
                moment,
                "unreachable: on another host, in a container, or closed to this user",
                measured=True,
                repositories=tuple(urls),
                urls=tuple(urls.values()),
                job=job,
                host=host,
                own=all(visit.kind == OWN for visit in visits),
                on_cache_disk=False,
            )


def _latest(visits: Sequence[Visit], loans: Sequence[Loan]) -> tuple[float, str]:
    """When the last job came or went, and its name."""
    uses = [(visit.time, visit.job) for visit in visits] or [(b.since, b.job) for _, b in loans]
    return max(uses, default=(0, ""))


def _lease_holder(visits: Sequence[Visit], loans: Sequence[Loan]) -> str | None:
    jobs = [*(v.job for v in visits if v.leased), *(b.job for _, b in loans if b.lease_until)]
    return (jobs[-1] or "a job that has not been released") if jobs else None


def _inode(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.lstat()
        return status.st_dev, status.st_ino
    return None
