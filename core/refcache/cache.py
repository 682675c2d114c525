"""Cache: the one door to refcache, for the commands, the UI and other programs.

Imports sit inside the methods so that each command loads only what it runs: start-up is most of a hit.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
    from refcache.checkout.options import CheckoutOptions, CheckoutResult
    from refcache.disk.plan import Plan, Rule
    from refcache.disk.survey import Survey
    from refcache.disk.workspaces.workspace import Workspace
    from refcache.entries.detail import Detail
    from refcache.entries.entry import Entry, Repository
    from refcache.entries.largest import LargePath
    from refcache.reports.stats import Stats
    from refcache.snapshots.hit import SnapshotResult
    from refcache.store.activity import Activity
    from refcache.store.borrowers import Borrower
    from refcache.store.history import LogRecord
    from refcache.upkeep.doctor import Finding
    from refcache.upkeep.outcome import Outcome
    from refcache.watch import Watch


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
        """False until something has been written to it."""
        return os.path.isdir(self.path)

    def with_credentials(self, credentials: Credentials) -> Cache:
        other = Cache(self.path, credentials=credentials)
        other._store = self._store
        return other

    def name_of(self, repository: str) -> str:
        """The name that lists show for any spelling of a URL. What is no URL is returned without secrets."""
        try:
            return locate(repository, self._credentials).identity
        except InputError:
            return redact(repository)

    # Jobs

    def checkout(
        self,
        repository: str,
        options: CheckoutOptions | None = None,
        *,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> CheckoutResult:
        """Make a directory equal to a fresh clone, and take a lease on the mirrors that it borrows."""
        from refcache.checkout.options import CheckoutOptions
        from refcache.jobs.requests import serve_checkout

        options = options or CheckoutOptions()
        with self._serving(count=options.use_cache):
            return serve_checkout(self._store, repository, options, self._credentials, Work(on_event, cancel))

    def release(
        self, directory: str | Path, *, on_event: Listener | None = None, cancel: CancelToken | None = None
    ) -> Plan | None:
        """End a job. Returns what the policy removed, or None if this process didn't enforce it."""
        from refcache.jobs.requests import serve_release

        with self._serving(count=False):
            return serve_release(self._store, directory, Work(on_event, cancel))

    def start_job(self, directory: str | Path, *, on_event: Listener | None = None) -> None:
        """Lease a job's workspace, whatever fills it. From then on, a prune may empty it while it is idle."""
        from refcache.jobs.requests import serve_job_start

        with self._serving(count=False):
            serve_job_start(self._store, directory, Work(on_event))

    def end_job(self, directory: str | Path, *, on_event: Listener | None = None) -> Plan | None:
        """Release all that is in a job's workspace. Returns what the policy removed, as `release` does."""
        from refcache.jobs.requests import serve_job_end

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
        from refcache.jobs.requests import serve_snapshot, snapshot_download_bytes
        from refcache.snapshots.hit import SnapshotRequest
        from refcache.store.history import logged

        store, work = self._store, Work(on_event, cancel)
        with self._serving(count=True), logged(store, "snapshot", repository, work, ref=ref or "") as facts:
            url = facts.url = locate(repository, self._credentials)
            request = SnapshotRequest.checked(url, ref, subdirectory, borrower)
            result = serve_snapshot(store, request, self._credentials, work)
            facts.outcome, facts.avoided_bytes = result.cache, snapshot_download_bytes(store, result)
        return result

    # Looking

    def entries(self, *, filter: str = "", sort: str = "size", measure: bool = False) -> list[Entry]:
        """Sizes come from the records, unless `measure` asks to walk every entry."""
        from refcache.entries.filters import filter_rows, sort_rows
        from refcache.entries.reader import EntryReader

        with self._reading():
            reader = EntryReader(self._store)
            found = map(reader.measure, reader.scan()) if measure else reader.scan()
            return sort_rows(filter_rows(found, filter, time.time()), sort)

    def find(self, repositories: Iterable[str], *, by_part: bool = False) -> list[Repository]:
        """Look repositories up by any spelling of their URL, or by the name that lists show.

        With `by_part`, a part of a name will do if only one repository has it.
        """
        from refcache.entries.entry import group_entries
        from refcache.entries.names import find_repository

        cached = {found.repository: found for found in group_entries(self.entries())}
        chosen = (
            find_repository(text, cached, self.path, self._credentials, by_part) for text in repositories
        )
        return list({found.repository: found for found in chosen}.values())

    def workspaces(
        self, *, measure: bool = False, on_event: Listener | None = None, cancel: CancelToken | None = None
    ) -> list[Workspace]:
        """Largest first. One is walked if a job has run since it last was, and with `measure` all are."""
        return self._workspaces(self.entries(), measure, Work(on_event, cancel))

    def log(
        self,
        repository: str | None = None,
        *,
        failed: bool = False,
        since: float | None = None,
        filter: str = "",
        limit: int | None = None,
    ) -> list[LogRecord]:
        """What any process did, newest first. `repository` is a URL or a part of a name; `since` is an age.

        A record must have every word of `filter` in it, and none of those that start with `!`.
        """
        from itertools import islice

        from refcache.entries.names import is_address
        from refcache.reports.log import read_log

        whole = is_address(name := repository or "")
        name = self.name_of(name) if whole else name.removesuffix(".git")
        with self._reading():
            found = read_log(
                self._store, repository=name, whole_name=whole, failed=failed, since=since, words=filter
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
        from refcache.entries.largest import largest_paths

        with self._reading():
            return largest_paths(repository, limit, Work(on_event, cancel))

    def describe(self, repository: Repository) -> Detail:
        from refcache.entries.detail import describe

        with self._reading():
            return describe(self._store, repository)

    def stats(self, *, measure: bool = True) -> Stats:
        """Without `measure`, a workspace that a job has changed counts with the size that it had before."""
        return self._stats(self.entries(), measure=measure)

    def metrics(self) -> str:
        """Prometheus text."""
        from refcache.entries.entry import group_entries
        from refcache.reports.metrics import render_metrics

        entries = self.entries()
        return render_metrics(self._stats(entries), group_entries(entries))

    def activity(self) -> list[Activity]:
        """What any process is fetching, building or repacking now."""
        from refcache.store.activity import running

        with _as_our_error(CacheError):
            return running(self._store)

    def watch(self) -> Watch:
        """For the UI, which shows the cache continuously. Not part of the stable API."""
        from refcache.watch import Watch

        return Watch(self._store)

    # Filling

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

        A caller that splits one list over several calls gives the whole as `alongside`, so that a token
        with no named server goes to no more hosts than it would in one call.
        """
        from refcache.upkeep.warm import WarmRequest, warm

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
        """To a folder or an s3:// address. What is unchanged there is skipped, unless `force` is given."""
        from refcache.upkeep.exporting import export_mirrors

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
        """From a folder, a web address or an s3:// address: these repositories, or all that it has."""
        from refcache.upkeep.importing import import_mirrors

        urls = [locate(text, self._credentials) for text in repositories]
        with self._reading():
            return import_mirrors(self._store, str(source) or ".", urls, Work(on_event, cancel))

    # Removing

    def survey(
        self, *, measure: bool = False, on_event: Listener | None = None, cancel: CancelToken | None = None
    ) -> Survey:
        """What `plan_prune` and `plan_removal` decide from. `measure` walks the workspaces that may go."""
        from refcache.disk.survey import measure_workspaces, take_survey
        from refcache.disk.workspaces.reader import WorkspaceReader
        from refcache.entries.reader import EntryReader

        with self._reading():
            self._store.require_valid_settings()
            workspaces = WorkspaceReader(self._store)
            survey = take_survey(self._store, EntryReader(self._store), workspaces)
            return measure_workspaces(survey, workspaces, Work(on_event, cancel)) if measure else survey

    def apply(
        self, plan: Plan, *, on_event: Listener | None = None, cancel: CancelToken | None = None
    ) -> Plan:
        """Carry a plan out, sparing whatever has come into use since. Returns what happened."""
        from refcache.disk.removal import apply_plan

        if not plan.removed:
            return plan
        with self._writing():
            return apply_plan(self._store, plan, Work(on_event, cancel))

    def save_policy(self, rule: Rule) -> None:
        """Make this the rule that is enforced after jobs. `free_up` and `unreferenced` aren't saved."""
        from refcache.disk.policy import save_policy

        with self._writing():
            save_policy(self._store, rule)

    def configure(self, key: str, value: str | None) -> None:
        """Set one key of config.toml, or with None remove it. The file's other lines stay."""
        from refcache.disk.policy import save_settings
        from refcache.store.config_editing import checked_setting

        changes = checked_setting(key, value)
        # Not `_writing`: this is also how a wrong setting is put right.
        with self._reading():
            self._store.prepare()
            save_settings(self._store, changes)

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
        from refcache.upkeep.after_job import release_borrower

        with self._writing():
            release_borrower(self._store, borrower)

    def detach(self, entry: Entry, borrower: Borrower, *, cancel: CancelToken | None = None) -> None:
        """Give an idle workspace its own links to a mirror's objects."""
        from refcache.disk.detach import detach

        with self._writing():
            detach(self._store, entry, borrower, Work(None, cancel))

    # Upkeep

    def maintain(
        self,
        entries: Iterable[Entry] | None = None,
        *,
        on_event: Listener | None = None,
        cancel: CancelToken | None = None,
    ) -> list[Outcome]:
        from refcache.upkeep.maintain import maintain_all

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
        from refcache.checkout.credentials import temporary_access
        from refcache.upkeep.doctor import Doctor
        from refcache.upkeep.warm import cached_urls

        with self._reading(), temporary_access(self._credentials, cached_urls(self._store)) as access:
            return Doctor(self._store, access, Work(on_event, cancel), repair=repair, quick=quick).examine(
                entries
            )

    def _workspaces(self, entries: Sequence[Entry], measure_all: bool, work: Work) -> list[Workspace]:
        from refcache.disk.workspaces.reader import WorkspaceReader

        with self._reading():
            reader = WorkspaceReader(self._store)
            found = reader.measure_those(reader.scan(entries), lambda w: measure_all or not w.measured, work)
            return sorted(found, key=lambda workspace: -workspace.size_bytes)

    def _stats(self, entries: Sequence[Entry], *, measure: bool = True) -> Stats:
        from refcache.disk.workspaces.reader import WorkspaceReader
        from refcache.reports.stats import summarize

        with self._reading():
            workspaces = (
                self._workspaces(entries, False, Work())
                if measure
                else WorkspaceReader(self._store).scan(entries)
            )
            return summarize(self._store, entries, workspaces)

    def _mirrors(self, entries: Iterable[Entry] | None) -> list[Entry]:
        return [entry for entry in (self.entries() if entries is None else entries) if entry.kind == "mirror"]

    @contextmanager
    def _serving(self, *, count: bool) -> Iterator[None]:
        self._store.reload_settings()
        try:
            with _as_our_error(RefcacheError):
                yield
        except RefcacheError as error:
            if count and not isinstance(error, CancelledError):
                count_failure(self._store)
            raise

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with _as_our_error(CacheError):
            self._store.reload_settings()
            self._store.check_format()
            yield

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._reading():
            self._store.require_valid_settings()
            self._store.prepare()
            yield


@contextmanager
def _as_our_error(kind: type[RefcacheError]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise kind(explain(error)) from error
