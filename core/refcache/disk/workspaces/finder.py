"""Finding workspaces without walking the disk, from what the agents report and from the lease records."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from refcache.base.errors import explain
from refcache.base.system.directory_identity import directory_identity
from refcache.base.system.mounts import upwards
from refcache.base.text import printable
from refcache.disk.entry_kind import short_name
from refcache.disk.host import LocalHost
from refcache.disk.workspaces.checkouts import checkouts_in, last_git_activity, sources_of
from refcache.disk.workspaces.directories import Directory, SortedRecords
from refcache.disk.workspaces.focus import Focus, main_folder
from refcache.disk.workspaces.lease_records import LeaseRecord
from refcache.disk.workspaces.workspace import Workspace, WorkspaceState
from refcache.git.configfile import origin_url, read_config_text
from refcache.store.borrowers import Borrower, Borrowers
from refcache.store.entries.entry import Entry
from refcache.store.entries.reader import EntryReader
from refcache.store.workspace_leases import OWN

Loan = tuple[Entry, Borrower]
# While workspaces are removed one by one, the full list is reused. It stays valid for this many times the
# time that it took to make.
_TRUSTED_FOR = 20


class WorkspaceFinder:
    @classmethod
    def of(cls, host: LocalHost) -> WorkspaceFinder:
        if cls not in host.memo:
            host.memo[cls] = cls(host)
        finder: WorkspaceFinder = host.memo[cls]
        return finder

    def __init__(self, host: LocalHost) -> None:
        began = time.monotonic()
        self._host = host
        for file in host.activity.damaged:
            host.note(f"The workspace record {file} is damaged. `refcache doctor --repair` drops it.")
        self.records = SortedRecords(host.store, host.activity.records, self._known())
        self.directories = self.records.here
        self._loans: dict[Path, list[Loan]] = {}
        self._unseen_loans: list[Loan] = []
        borrowed = EntryReader(host.store).borrowed_mirrors(Borrowers(host.store, host.skips))
        for mirror in map(host.without_dead_leases, borrowed):
            for borrower in (borrower for borrower in mirror.borrowers if borrower.git_dir):
                self._place_loan((mirror, borrower))
        for directory in self.directories.values():
            self._describe(directory)
        self._trusted_until = time.monotonic() + (time.monotonic() - began) * _TRUSTED_FOR
        if not host.focus:
            host.lasting[WorkspaceFinder] = self

    @classmethod
    def focus_on(cls, root: Path, host: LocalHost) -> Focus:
        whole: WorkspaceFinder | None = host.lasting.get(cls)
        if not whole or time.monotonic() > whole._trusted_until:
            (again := host.again()).focus = None
            whole = cls.of(again)
        return Focus(root, whole._workspace_of_file, whole._host.users)

    @cached_property
    def _workspace_of_file(self) -> dict[str, str]:
        activity = self._host.activity
        roots = {record.file: record.root for record in activity.records}
        for root, found in self.directories.items():
            roots |= {record.file: root for record in found.records}
            roots |= {borrower.record: root for _, borrower in self._loans.get(root, ())}
        for folders in activity.folders.values():
            # Always read the newest folder's file, since it may show that a job is in another folder.
            older = sorted(folders, key=lambda folder: folder.last_used)[:-1]
            roots |= {folder.proof: folder.root for folder in older if folder.proof}
        return {str(file): f"{root}/" for file, root in roots.items()}

    def _known(self) -> Iterator[Directory]:
        for agent, folders in self._host.activity.folders.items():
            for folder in folders:
                if identity := self._identity(folder.root):
                    directory = Directory(
                        folder.root, folder.checkout or folder.root, identity, agent, folder
                    )
                    directory.name = printable(f"{folder.project}, {agent.name}") if folder.project else ""
                    directory.last_used = folder.last_used
                    yield directory

    def _identity(self, folder: Path) -> str:
        try:
            return directory_identity(folder)
        except OSError as error:
            self._host.note(f"A workspace is left out. {explain(error)}")
            return ""

    def _place_loan(self, loan: Loan) -> None:
        top = loan[1].workspace
        if not loan[1].checked:
            self._unseen_loans.append(loan)
            return
        roots = [folder for folder in (top, *top.parents) if folder in self.directories]
        around = [self.directories[root] for root in roots]
        if not any(
            d.belongs_to_jobs or top in (d.root, *(record.path for record in d.records)) for d in around
        ):
            # No agent or record says that this checkout is a job's. That happens if release 0.1 made it.
            with suppress(OSError):
                self.directories[top] = Directory(top, top, directory_identity(top))
                roots.append(top)
        for root in roots:
            self._loans.setdefault(root, []).append(loan)

    def _describe(self, found: Directory) -> None:
        root, records, loans = found.root, found.records, self._loans.get(found.root, [])
        known = [record.path for record in records if record.path.is_relative_to(root)]
        found.checkouts = checkouts_in({root, found.workspace}, known) if found.identity else []
        recorded, found.job = _latest(records, loans)
        active = last_git_activity(found.checkouts)
        found.last_used = max(found.last_used, recorded, active if active < self._host.now + 3600 else 0)
        # A container's lease names the path inside the container. Only now do we know which agent to ask
        # whether its job has ended.
        has_ended = self._host.activity.has_ended
        leases = (
            r for r in records if r.leased and (r.same_view or not has_ended(root, r.time, same_view=False))
        )
        jobs = [*(r.job for r in leases), *(b.job for _, b in loans if b.lease_until)]
        found.lease = (jobs[-1] or "a job that has not been released") if jobs else ""
        # An agent also reports jobs that took no lease. In other folders, recent git activity is the only
        # sign of such a job.
        is_recent = self._host.now - active < self._host.settings.lease_time
        if records and not (found.goes_whole or jobs) and active > recorded and is_recent:
            found.lease = "git has run there since the last release"
        found.urls = {entry.repository: entry.url for entry, _ in loans}
        for url in filter(None, (origin_url(read_config_text(path / ".git")) for path in found.checkouts)):
            found.urls.setdefault(url.identity, url.text)
        found.borrowers = [borrower for _, borrower in loans if borrower.path.is_relative_to(root)]
        found.on_cache_disk = self._host.disk_of(root) == self._host.cache_disk
        first = next(map(short_name, found.urls), None)
        found.name = found.name or (f"{first}, {root}" if first else str(root))

    def job_in(self, directory: Directory) -> str:
        """The name of the job that runs in this directory, or "".

        If an agent reports one, that counts even without a lease.
        """
        if job := next((self._working[f] for f in upwards(str(directory.root)) if f in self._working), None):
            return job
        ours = f"{directory.root}/" if directory.goes_whole else f"{main_folder(directory.root)}/"

        def is_ours(folder: Path) -> bool:
            return f"{folder}/".startswith((ours, f"{directory.root}/")) or f"{main_folder(folder)}/" == ours

        # With no room on the disk, a job that starts may have no lease yet.
        if self._host.starting and is_ours(self._host.starting):
            return "a job that is starting"
        # A job may delete its workspace and create it again. Then only the path in its lease identifies it.
        leases = (record for record in self._host.activity.leases if record.same_view)
        named = next((record for record in leases if is_ours(record.root)), None)
        return named.job or "a job that has not been released" if named else ""

    @cached_property
    def _working(self) -> dict[str, str]:
        """The folders that jobs may be in, with the jobs' names."""
        return {str(folder): job.name for job in self._host.activity.told_by_agents for folder in job.folders}

    def siblings_of(self, directory: Directory) -> list[Path]:
        """The other folders of the same job, such as `app` for `app@tmp`."""
        if directory.told and directory.goes_whole:
            return list(directory.told.siblings)
        main = main_folder(directory.root)
        return sorted({Path(main), *self._families.get(main, ())} - {directory.root})

    @cached_property
    def _families(self) -> dict[str, list[Path]]:
        families: dict[str, list[Path]] = {}
        for root in self.directories:
            families.setdefault(main_folder(root), []).append(root)
        return families

    def checkouts_that_need(self, root: Path) -> list[Path]:
        """The checkouts outside this folder that keep their git directory in it, or borrow
        objects from it.
        """
        whole: WorkspaceFinder = self._host.lasting.get(WorkspaceFinder, self)
        checkouts = (path for finder in (self, whole) for path in finder._needing.get(str(root), ()))
        return [checkout for checkout in checkouts if not checkout.is_relative_to(root)]

    @cached_property
    def _needing(self) -> dict[str, list[Path]]:
        needing: dict[str, list[Path]] = {}
        for checkout in (path for found in self.directories.values() for path in found.checkouts):
            for folder in (folder for source in sources_of(checkout) for folder in upwards(str(source))):
                needing.setdefault(folder, []).append(checkout)
        return needing

    def unreachable(self) -> Iterator[Workspace]:
        groups: dict[tuple[str, Path], tuple[list[LeaseRecord], list[Loan]]] = {}
        for record in self.records.unreachable:
            groups.setdefault((record.host, record.root), ([], []))[0].append(record)
        # A container's checkout into a directory that we can see is listed as that directory.
        seen = {(r.host, r.path) for found in self.directories.values() for r in found.other_records}
        for loan in self._unseen_loans:
            host, top = loan[1].host, loan[1].workspace
            root = next((folder for folder in top.parents if (host, folder) in groups), top)
            if (host, top) not in seen:
                groups.setdefault((host, root), ([], []))[1].append(loan)
        for (host, root), (records, loans) in groups.items():
            moment, job = _latest(records, loans)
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
                own=all(record.kind == OWN for record in records),
                on_cache_disk=False,
            )


def _latest(records: Sequence[LeaseRecord], loans: Sequence[Loan]) -> tuple[float, str]:
    """Return the time when the last job started or ended, and that job's name."""
    uses = [(record.time, record.job) for record in records] or [(b.since, b.job) for _, b in loans]
    return max(uses, default=(0, ""))
