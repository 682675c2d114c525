"""Finding workspaces with no walk: from the runners' own files, `workspace-dirs` and the lease records."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from refcache.base.errors import explain
from refcache.disk.entry_kind import short_name
from refcache.disk.host import LocalHost
from refcache.disk.workspaces.checkouts import checkouts_in, last_git_activity, sources_of
from refcache.disk.workspaces.directories import Directory, SortedRecords, Source
from refcache.disk.workspaces.lease_records import LeaseRecord
from refcache.disk.workspaces.workspace import Workspace, WorkspaceState
from refcache.entries.entry import Entry
from refcache.entries.reader import EntryReader
from refcache.git.configfile import origin_url, read_config_text
from refcache.store.borrowers import Borrower
from refcache.store.workspace_leases import OWN
from refcache.system.directory_identity import directory_identity

Loan = tuple[Entry, Borrower]


class WorkspaceFinder:
    @classmethod
    def of(cls, host: LocalHost) -> WorkspaceFinder:
        if cls not in host.memo:
            host.memo[cls] = cls(host)
        finder: WorkspaceFinder = host.memo[cls]
        return finder

    def __init__(self, host: LocalHost) -> None:
        self._host = host
        for file in host.activity.damaged:
            host.note(f"The workspace record {file} is damaged. `refcache doctor --repair` drops it.")
        self.records = SortedRecords(host.store, host.activity.records, self._known())
        self.directories = self.records.here
        self._loans: dict[Path, list[Loan]] = {}
        self._unseen_loans: list[Loan] = []
        for mirror in EntryReader(host.store).borrowed_mirrors():
            for borrower in (borrower for borrower in mirror.borrowers if borrower.git_dir):
                self._place_loan((mirror, borrower))
        for directory in self.directories.values():
            self._describe(directory)

    def _known(self) -> Iterator[Directory]:
        host = self._host
        for root, owner in host.listed.items():
            if identity := self._identity(root):
                yield Directory(root, root, identity, Source.SETTING, given_owner=owner)
        for runner, pipelines in host.activity.pipelines.items():
            for problem in pipelines.problems:
                host.note(problem)
            # Two owners' repositories of one name share a folder, and the later one has filled it.
            for found in sorted(pipelines.found, key=lambda found: found.last_run):
                if identity := self._identity(found.folder):
                    directory = Directory(
                        found.folder, found.workspace, identity, Source.RUNNER, runner, runner.user
                    )
                    directory.name, directory.last_used = f"{found.repository}, {runner.name}", found.last_run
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
        if not any(d.is_a_jobs or top in (d.root, *(record.path for record in d.records)) for d in around):
            # Nothing says that it is a job's, as when release 0.1 made it.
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
        jobs = [*(r.job for r in records if r.leased), *(b.job for _, b in loans if b.lease_until)]
        found.lease = (jobs[-1] or "a job that has not been released") if jobs else ""
        # A runner's workers tell of other tools' jobs. Elsewhere only git's traces do.
        is_recent = self._host.now - active < self._host.settings.lease_time
        if records and not (found.runner or jobs) and active > recorded and is_recent:
            found.lease = "git has run there since the last release"
        found.urls = {entry.repository: entry.url for entry, _ in loans}
        for url in filter(None, (origin_url(read_config_text(path / ".git")) for path in found.checkouts)):
            found.urls.setdefault(url.identity, url.text)
        found.borrowers = [borrower for _, borrower in loans if borrower.path.is_relative_to(root)]
        found.on_cache_disk = self._host.disk_of(root) == self._host.cache_disk
        first = next(map(short_name, found.urls), None)
        found.name = found.name or (f"{first}, {root}" if first else str(root))

    def job_in(self, directory: Directory) -> str:
        """While a runner has a live worker, its newest workspace is in use, whatever any lease says."""
        for job in self._host.activity.workers.values():
            pipelines = self._host.activity.pipelines.get(job.runner) if job.runner else None
            if pipelines and any(
                directory.root.is_relative_to(used) for used in pipelines.of_job(job.started)
            ):
                return job.name
        # With no room on the disk, a job that starts may have no lease yet.
        if self._host.starting and self._host.starting.is_relative_to(directory.root):
            return "a job that is starting"
        # A job may delete its workspace and make it again, and is then known by its path alone.
        leased = (r for r in self._host.activity.records if r.leased and r.same_view and r.kind != OWN)
        named = next((record for record in leased if record.root.is_relative_to(directory.root)), None)
        return named.job or "a job that has not been released" if named else ""

    @cached_property
    def sources(self) -> list[tuple[Path, Path]]:
        """Each checkout, with each place elsewhere that it needs."""
        checkouts = (path for found in self.directories.values() for path in found.checkouts)
        return [(checkout, source) for checkout in checkouts for source in sources_of(checkout)]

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
    """When the last job came or went, and its name."""
    uses = [(record.time, record.job) for record in records] or [(b.since, b.job) for _, b in loans]
    return max(uses, default=(0, ""))
