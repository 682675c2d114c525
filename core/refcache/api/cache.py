"""`Cache`, the entry point to refcache for the commands, the UI and other programs.

Each method imports what it needs, so that a command loads only what it runs. Start-up is most of the time
that a cache hit takes.
"""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from refcache.base.errors import CacheError, CancelledError, InputError, RefcacheError, explain
from refcache.base.events import CancelToken, Listener, Work
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.base.urls import redact
from refcache.git.auth import Credentials, locate
from refcache.store.config import Settings
from refcache.store.directory import Store
from refcache.store.layout import default_cache_dir, repository_key
from refcache.store.ledger import count_failure

if TYPE_CHECKING:
    from refcache.api.agent_status import AgentStatus
    from refcache.api.compat import RunnerStatus, Survey, Watch
    from refcache.api.reports.stats import Stats
    from refcache.api.upkeep.doctor import Finding
    from refcache.api.upkeep.outcome import Outcome
    from refcache.base.system.folder_tree import Folder
    from refcache.checkout.options import CheckoutOptions, CheckoutResult
    from refcache.disk.disks import Disk
    from refcache.disk.host import LocalHost
    from refcache.disk.item import DiskItem
    from refcache.disk.kind import ItemKind
    from refcache.disk.plan import Plan
    from refcache.disk.recorded_sizes import RecordedSizes
    from refcache.disk.report import DiskReport
    from refcache.disk.rule import Rule
    from refcache.disk.trend import Trend
    from refcache.disk.workspaces.workspace import Workspace
    from refcache.store.activity import Activity
    from refcache.store.borrowers import Borrower
    from refcache.store.entries.detail import Detail, LargePath
    from refcache.store.entries.entry import Entry, Repository
    from refcache.store.entries.reader import EntryReader
    from refcache.store.history import LogRecord
    from refcache.store.snapshots.hit import SnapshotResult


class Cache:
    """A cache directory. Methods block, print nothing, and raise only RefcacheError.

    Long ones take `on_event`, which may be called from other threads, and `cancel`.
    """

    def __init__(
        self,
        directory: str | Path | None = None,
        *,
        credentials: Credentials | None = None,
        settings: Mapping[str, str] | None = None,
        read_only: bool = False,
    ) -> None:
        """`settings` has keys and values as in config.toml, and outranks that file and the environment."""
        self._store = Store(Path(directory or default_cache_dir()), settings, read_only=read_only)
        self._credentials = credentials or Credentials()
        self._reader: EntryReader | None = None
        self._sizes: RecordedSizes | None = None

    @property
    def path(self) -> Path:
        return self._store.root

    @property
    def settings(self) -> Settings:
        self._store.reload_settings()
        return self._store.settings

    @property
    def credentials(self) -> Credentials:
        return self._credentials

    @property
    def writable(self) -> bool:
        return self._store.writable

    @property
    def exists(self) -> bool:
        """Whether the cache directory exists. It is created by the first write."""
        return os.path.isdir(self.path)

    @property
    def setting_problems(self) -> list[str]:
        """The errors in the settings. While there are any, refcache removes nothing."""
        self._store.reload_settings()
        return self._store.setting_problems

    def name_of(self, repository: str) -> str:
        """The name that lists show for any spelling of a URL.

        Other text is returned as it is, with any secret hidden.
        """
        try:
            return locate(repository, self._credentials).identity
        except InputError:
            return redact(repository)

    def with_credentials(self, credentials: Credentials) -> Cache:
        other = Cache(self.path, credentials=credentials)
        other._store = self._store
        return other

    # In a job

    def checkout(
        self,
        repository: str,
        options: CheckoutOptions | None = None,
        *,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> CheckoutResult:
        """Make a directory equal to a fresh clone, and take a lease on the mirrors that it borrows."""
        from refcache.api.jobs import serve_checkout
        from refcache.checkout.options import CheckoutOptions

        options = options or CheckoutOptions()
        with self._serving(count=options.use_cache):
            return serve_checkout(self._store, repository, options, self._credentials, Work(on_event, cancel))

    def release(
        self, directory: str | Path, *, on_event: Listener | None = None, cancel: CancelToken | None = None
    ) -> Plan | None:
        """End a job. Returns what the policy removed, or None if this process didn't enforce it."""
        from refcache.api.jobs import serve_release

        with self._serving(count=False):
            return serve_release(self._store, directory, Work(on_event, cancel))

    def start_job(self, directory: str | Path, *, on_event: Listener | None = None) -> Plan | None:
        """Lease a job's workspace, however it gets its files. Returns what the policy removed for room."""
        from refcache.api.jobs import serve_job_start

        with self._serving(count=False):
            return serve_job_start(self._store, directory, Work(on_event))

    def end_job(self, directory: str | Path, *, on_event: Listener | None = None) -> Plan | None:
        """Release all that is in a job's workspace. Returns what the policy removed, as `release` does."""
        from refcache.api.jobs import serve_job_end

        with self._serving(count=False):
            return serve_job_end(self._store, directory, Work(on_event))

    def snapshot(
        self,
        repository: str,
        *,
        ref: str | None = None,
        subdirectory: str | None = None,
        borrower: str | Path | None = None,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> SnapshotResult:
        """The files of one commit, in a folder of the cache that is to be read and not changed."""
        from refcache.api.jobs import serve_snapshot, snapshot_download_bytes
        from refcache.store.history import logged
        from refcache.store.snapshots.hit import SnapshotRequest

        store, work = self._store, Work(on_event, cancel)
        with self._serving(count=True), logged(store, "snapshot", repository, work, ref=ref or "") as facts:
            url = facts.url = locate(repository, self._credentials)
            request = SnapshotRequest.checked(url, ref, subdirectory, borrower)
            result = serve_snapshot(store, request, self._credentials, work)
            facts.outcome, facts.avoided_bytes = result.cache, snapshot_download_bytes(store, result)
        return result

    # Mirrors and snapshots

    def entries(self, *, filter: str = "", sort: str = "size", measure: bool = False) -> list[Entry]:
        """List the cache's entries. Sizes come from the records, unless `measure` asks to walk each entry."""
        from refcache.store.entries.filters import filter_rows, sort_rows
        from refcache.store.entries.reader import EntryReader

        with self._reading():
            reader = EntryReader(self._store)
            found = map(reader.measure, reader.scan()) if measure else reader.scan()
            return sort_rows(filter_rows(found, filter, time.time()), sort)

    def scan(self) -> Iterator[Entry]:
        """Yield the entries one by one, for a live view.

        No entry is measured, and only those that changed are read again.
        """
        from refcache.store.entries.reader import EntryReader

        self._reader = self._reader or EntryReader(self._store, remember=True)
        with self._reading():
            yield from self._reader.scan(measure_missing=False)

    def stamp(self) -> object:
        """A value that changes whenever any refcache process changes an entry, pin, lease or setting."""
        from refcache.store.entries.reader import change_stamp

        return change_stamp(self._store)

    def log_stamp(self) -> object:
        """A value that changes whenever the history grows."""
        from refcache.api.reports.log import log_stamp

        return log_stamp(self._store)

    def find(self, repositories: Iterable[str], *, by_part: bool = False) -> list[Repository]:
        """Look repositories up by any spelling of their URL, or by the name that lists show.

        With `by_part`, a part of a name will do if only one repository has it.
        """
        from refcache.store.entries.entry import group_entries
        from refcache.store.entries.filters import find_repository

        cached = {found.repository: found for found in group_entries(self.entries())}
        chosen = (
            find_repository(text, cached, self.path, self._credentials, by_part) for text in repositories
        )
        return list({found.repository: found for found in chosen}.values())

    def log(
        self,
        repository: str | None = None,
        *,
        failed: bool = False,
        since: float | None = None,
        filter: str = "",
        limit: int | None = None,
        problems: bool = False,
    ) -> list[LogRecord]:
        """The history of all processes, newest first. `since` is an age in seconds.

        `repository` is a URL, a part of a name, or the path of a workspace or another item. A record must
        contain every word of `filter`, and none of the words that start with `!`. `problems` keeps only what
        failed or went without the cache.
        """
        import os
        from itertools import islice

        from refcache.api.reports.log import read_log
        from refcache.store.entries.filters import is_address

        whole = is_address(name := repository or "")
        is_path = name.startswith(("/", "./", "../", "~/")) or os.path.isdir(name)
        folder = os.path.realpath(os.path.expanduser(name)) if is_path else ""
        name = self.name_of(name) if whole else name.removesuffix(".git")
        with self._reading():
            found = read_log(
                self._store,
                repository=name,
                whole_name=whole,
                failed=failed,
                since=since,
                words=filter,
                folder=folder,
                problems=problems,
            )
            return list(islice(found, limit))

    def largest(
        self,
        repository: Repository,
        *,
        limit: int = 20,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> list[LargePath]:
        """The paths that take most of a repository's mirror, over all of its history."""
        from refcache.store.entries.detail import largest_paths

        with self._reading():
            return largest_paths(repository, limit, Work(on_event, cancel))

    def describe(self, repository: Repository) -> Detail:
        from refcache.store.entries.detail import describe

        with self._reading():
            return describe(self._store, repository)

    def activity(self) -> list[Activity]:
        """What any process is fetching, building or repacking now."""
        from refcache.store.activity import running

        with as_our_error(CacheError):
            return running(self._store)

    def warm(
        self,
        repositories: Sequence[str] = (),
        *,
        refresh: Iterable[Entry] = (),
        alongside: Sequence[str] = (),
        recursive: bool = False,
        lfs: bool = False,
        jobs: int = 4,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> list[Outcome]:
        """Make or update mirrors. Entries in `refresh` are updated too, without that counting as a use.

        If you split one list over several calls, pass the whole list as `alongside`. A token with no named
        server then goes to the same host as it would in a single call.
        """
        from refcache.api.upkeep.warm import WarmRequest, warm

        urls, others = (
            [locate(text, self._credentials) for text in texts] for texts in (repositories, alongside)
        )
        with self._writing():
            request = WarmRequest(urls, list(refresh), others, recursive, lfs, jobs)
            return warm(self._store, request, self._credentials, Work(on_event, cancel))

    def export_bundles(
        self,
        directory: str | Path,
        entries: Iterable[Entry] | None = None,
        *,
        force: bool = False,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> list[Outcome]:
        """Export mirrors to a folder or an s3:// address.

        Those that are unchanged there are skipped, unless `force` is set.
        """
        from refcache.api.upkeep.exporting import export_mirrors

        mirrors = self._mirrors(entries)
        with self._writing():
            return export_mirrors(
                self._store, mirrors, str(directory) or ".", Work(on_event, cancel), force=force
            )

    def import_bundles(
        self,
        source: str | Path,
        repositories: Sequence[str] = (),
        *,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> list[Outcome]:
        """Import these repositories, or all, from a folder, a web address or an s3:// address."""
        from refcache.api.upkeep.importing import import_mirrors

        urls = [locate(text, self._credentials) for text in repositories]
        with self._reading():
            return import_mirrors(self._store, str(source) or ".", urls, Work(on_event, cancel))

    def pin(self, repository: Repository, *, pinned: bool = True) -> None:
        """Keep a repository's mirror and snapshots from any removal, or stop doing so."""
        with self._writing():
            marker = self._store.pins / repository_key(repository.repository)
            if not pinned:
                marker.unlink(missing_ok=True)
            elif not marker.exists():
                marker.touch()

    def end_lease(self, borrower: Borrower) -> None:
        """Release one borrower, on whichever host it is."""
        from refcache.api.upkeep.after_job import release_borrower
        from refcache.store.workspace_leases import end_checkout

        with self._writing():
            release_borrower(self._store, borrower)
            # A checkout also leases its workspace. But if it is on another host, the lease at that path here
            # is some other job's.
            if borrower.checked and borrower.git_dir:
                end_checkout(self._store, borrower.workspace)

    def detach(self, entry: Entry, borrower: Borrower, *, cancel: CancelToken | None = None) -> None:
        """Give an idle workspace its own links to a mirror's objects."""
        from refcache.disk.detach import detach

        with self._writing():
            detach(self._store, entry, borrower, Work(None, cancel))

    def maintain(
        self,
        entries: Iterable[Entry] | None = None,
        *,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> list[Outcome]:
        from refcache.api.upkeep.maintain import maintain_all

        mirrors = self._mirrors(entries)
        with self._writing():
            return maintain_all(self._store, mirrors, Work(on_event, cancel))

    def doctor(
        self,
        entries: Sequence[Entry] | None = None,
        *,
        repair: bool = False,
        quick: bool = False,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> list[Finding]:
        """Check the machine and the whole cache, or only `entries`. `quick` doesn't read every object."""
        from refcache.api.upkeep.doctor import Doctor
        from refcache.api.upkeep.warm import cached_urls
        from refcache.checkout.credentials import temporary_access

        with self._reading(), temporary_access(self._credentials, cached_urls(self._store)) as access:
            return Doctor(self._store, access, Work(on_event, cancel), repair=repair, quick=quick).examine(
                entries
            )

    # Disks, agents and the policy

    def report(
        self,
        *,
        kinds: Callable[[ItemKind], bool] = lambda kind: True,
        on_partial: Callable[[DiskReport], object] | None = None,
        cancel: CancelToken | None = None,
        search: bool = True,
    ) -> DiskReport:
        """What fills each disk, with the sizes that are known. It needs no cache, and changes nothing.

        `on_partial` is called first with the report so far, if slow kinds such as Docker keep it waiting.
        Without `search` the report comes sooner, but shows an item as idle even if something points into it.
        """
        from dataclasses import replace

        from refcache.disk.other_files import recorded_other_files
        from refcache.disk.survey import take_report

        with self._reading():
            report = take_report(self._host(None, cancel), kinds, on_partial, search=search)
            return replace(report, others=recorded_other_files(self._store, report))

    def disks(self, report: DiskReport | None = None) -> tuple[Disk, ...]:
        """The current figures of a report's disks.

        With no report, those of the cache's disk and the other local disks.
        """
        from refcache.disk.disks import read_disks

        return read_disks([disk.path for disk in report.disks] if report else self._host().disks)

    def measure(self, item: DiskItem, *, cancel: CancelToken | None = None) -> DiskItem:
        from refcache.disk.survey import measure_item

        with self._reading():
            return measure_item(item, self._host(None, cancel))

    def measured(
        self,
        report: DiskReport,
        *,
        again: bool = False,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> DiskReport:
        """The report with new sizes for the items that may have changed, or with `again` for all of them."""
        from dataclasses import replace

        from refcache.disk.survey import measure_items

        with self._reading():
            items = [item for item in report.items if again or not item.measured]
            report = report.with_items(measure_items(items, self._host(on_event, cancel)))
        # Read the disks' free space again, because jobs kept writing during the walk.
        self.record_sizes(replace(report, disks=self.disks(report)))
        return replace(report, disks=self.disks(report))

    def with_other_files(
        self, report: DiskReport, *, max_age: float = 0, cancel: CancelToken | None = None
    ) -> DiskReport:
        """The report with the sizes of the other files.

        That walks each whole disk, unless it was walked within `max_age`.
        """
        from refcache.disk.other_files import with_other_files

        with self._reading():
            return with_other_files(report, self._host(None, cancel), max_age)

    def record_sizes(self, report: DiskReport) -> None:
        """Add a measured report to the trend, unless the last was under ten minutes ago."""
        from refcache.disk.trend import record_if_due

        with self._reading():
            record_if_due(self._store, report)

    def trend(self) -> Trend:
        """The recorded history of how full each disk was, and what filled it."""
        from refcache.disk.trend import read_trend

        with self._reading():
            return read_trend(self._store)

    def explore(
        self, subject: DiskItem | Disk, report: DiskReport, *, cancel: CancelToken | None = None
    ) -> Folder:
        """The sizes of an item's folders. For a disk, the sizes of all that is on it besides its items."""
        from refcache.disk.exploring import explore

        with self._reading():
            return explore(subject, report, self._host(None, cancel))

    def files_in(self, folder: Folder) -> list[tuple[str, int]]:
        return [(name, size) for name, size, _ in self.dated_files_in(folder)]

    def dated_files_in(self, folder: Folder) -> list[tuple[str, int, float]]:
        """The name, size and last change of each file."""
        from refcache.base.system.folder_tree import files_in

        return files_in(folder)

    def agents(self, *, on_problem: Callable[[str], object] | None = None) -> list[AgentStatus]:
        """The programs that run jobs on this machine, with their jobs.

        `on_problem` gets a sentence about each that could not be read.
        """
        from refcache.api.agent_status import agent_statuses

        with self._reading():
            statuses = agent_statuses(host := self._host())
        if on_problem:
            for problem in host.problems:
                on_problem(problem)
        return statuses

    def runners(self) -> list[RunnerStatus]:
        """The GitHub runners on this machine, and whether each uses this cache."""
        from refcache.api.compat import runner_statuses

        with self._reading():
            return runner_statuses(self._host())

    def found_repositories(self) -> list[str]:
        """The URLs of the repositories that this machine's job workspaces are for."""
        from refcache.disk.workspaces.listing import found_repositories

        with self._reading():
            return found_repositories(self._host())

    def workspaces(
        self, *, measure: bool = False, on_event: Listener | None = None, cancel: CancelToken | None = None
    ) -> list[Workspace]:
        """The workspaces, largest first.

        One is measured if a job has run in it since its last measuring, or if `measure` is set.
        """
        from refcache.disk.workspaces.listing import list_workspaces

        with self._reading():
            return list_workspaces(self._host(on_event, cancel), lambda item: measure or not item.measured)

    def stats(self, *, measure: bool = True) -> Stats:
        """The cache's totals. Without `measure`, a workspace that a job has changed keeps its old size."""
        from refcache.api.reports.stats import summarize
        from refcache.disk.workspaces.listing import list_workspaces

        with self._reading():
            workspaces = list_workspaces(self._host(), lambda item: measure and not item.measured)
            return summarize(self._store, self.entries(), workspaces)

    def summarize(self, entries: Sequence[Entry]) -> Stats:
        """The figures of these entries and the cache's counters, without the workspaces."""
        from refcache.api.reports.stats import summarize

        with self._reading():
            return summarize(self._store, entries)

    def metrics(self) -> str:
        """The cache's metrics, in Prometheus's text format."""
        from refcache.api.reports.metrics import PolicyWatch, render_metrics
        from refcache.disk.policy import plan_policy
        from refcache.store.entries.entry import group_entries
        from refcache.store.watchers import running_watcher

        report = self.measured(self.report())
        with self._reading():
            plan = plan_policy(report, self._host())
        watch = PolicyWatch(
            not self.policy_problem() if self.settings.has_policy else None,
            bool(running_watcher(self._store)),
        )
        return render_metrics(self.stats(), group_entries(self.entries()), report, plan, watch, self.trend())

    def plan(
        self, rule: Rule, *, on_event: Listener | None = None, cancel: CancelToken | None = None
    ) -> Plan:
        """Plan a prune.

        Only the items that it would take are measured. `rule.disk` may be any path on a disk.
        """
        from refcache.disk.survey import plan_now

        with self._reading():
            self._store.require_valid_settings()
            return plan_now(rule, self._host(on_event, cancel))

    def survey(
        self, *, measure: bool = False, on_event: Listener | None = None, cancel: CancelToken | None = None
    ) -> Survey:
        """What `plan_prune` and `plan_removal` decide from. `measure` walks the workspaces that may go."""
        from refcache.api.compat import take_survey

        with self._reading():
            self._store.require_valid_settings()
            return take_survey(self._host(on_event, cancel), measure=measure)

    def apply(
        self,
        plan: Plan,
        *,
        replan: bool = False,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> Plan:
        """Carry out a plan, and return what happened. Items that have come into use since are kept.

        With `replan`, the next candidate replaces an item that is kept or that frees too little.
        """
        from refcache.api.compat import with_subjects
        from refcache.disk.applying import apply_plan
        from refcache.disk.pointers import with_search_done

        if not plan.removed:
            return plan
        with self._reading():
            self._store.require_valid_settings()
            host = self._host(on_event, cancel)
            return apply_plan(with_search_done(with_subjects(plan, host), host), host, replan=replan)

    def upkeep(self, *, on_event: Listener | None = None, cancel: CancelToken | None = None) -> Plan | None:
        """Enforce the policy, record the disks' sizes, and repack mirrors where that is due.

        Returns what the policy removed, or None if another process was enforcing it.
        """
        from refcache.api.upkeep.round import make_room, tidy_up

        with self._reading():
            result = make_room(self._store, work := Work(on_event, cancel))
            tidy_up(self._store, work)
            return result.pruned

    def policy_problem(self) -> str | None:
        """Why the saved policy is not being enforced, and what to do about it.

        None if it is, or if none is saved.
        """
        from refcache.api.upkeep.service import why_policy_is_not_enforced

        with self._reading():
            return why_policy_is_not_enforced(self._store)

    def pin_item(self, item: DiskItem, *, pinned: bool = True) -> None:
        """Pin an item against any removal, or unpin it. Pinning a mirror pins its whole repository."""
        from refcache.disk.choosing import pin_item

        with self._writing():
            pin_item(item, self._host(), pinned=pinned)

    def save_policy(self, rule: Rule) -> None:
        """Make this the rule that is enforced after jobs. `free_up` and `unreferenced` aren't saved."""
        from refcache.disk.policy import save_policy

        with self._writing():
            save_policy(self._store, rule)

    def configure(self, key: str, value: str | None) -> None:
        """Set one key of config.toml, or with None remove it. The file's other lines stay."""
        from refcache.disk.policy import check_kinds
        from refcache.store.config import parse_kinds
        from refcache.store.config_editing import checked_setting, save_settings

        changes = checked_setting(key, value)
        check_kinds(parse_kinds(changes.get("include") or ""))
        # Not `_writing`, which refuses wrong settings. This method is how they are corrected.
        with self._reading():
            self._store.prepare()
            save_settings(self._store, changes)
            if changes.get("shared") == "true":
                # Our own folders were made before this setting existed, perhaps just now.
                self._store.reload_settings()
                self._store.share(self._store.root)
                self._store.share_tree(self._store.home)

    def watch(self) -> Watch:
        """For programs written against release 0.2. New ones use `scan`, `report` and `stamp`."""
        from refcache.api.compat import Watch

        return Watch(self._store)

    # Shared by the methods above

    def _mirrors(self, entries: Iterable[Entry] | None) -> list[Entry]:
        return [entry for entry in (self.entries() if entries is None else entries) if entry.kind == "mirror"]

    def _host(self, on_event: Listener | None = None, cancel: CancelToken | None = None) -> LocalHost:
        from refcache.disk.host import LocalHost
        from refcache.disk.recorded_sizes import RecordedSizes

        self._sizes = self._sizes or RecordedSizes(self._store)
        return LocalHost(self._store, Work(on_event, cancel), self._sizes, self._reader)

    @contextmanager
    def _serving(self, *, count: bool) -> Iterator[None]:
        """Wraps a job's request. With `count`, a failure is added to the cache's counters."""
        self._store.reload_settings()
        try:
            with as_our_error(RefcacheError):
                yield
        except RefcacheError as error:
            if count and not isinstance(error, CancelledError):
                count_failure(self._store)
            raise

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Wraps a method that only looks: it rereads the settings, and turns an OSError into a CacheError."""
        with as_our_error(CacheError):
            self._store.reload_settings()
            self._store.check_format()
            yield

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Like `_reading`, and also requires valid settings and a writable cache."""
        with self._reading():
            self._store.require_valid_settings()
            self._store.prepare()
            yield


@contextmanager
def as_our_error(kind: type[RefcacheError]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise kind(explain(error)) from error
