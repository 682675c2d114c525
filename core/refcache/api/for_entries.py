"""The methods of Cache for its mirrors and snapshots: looking, filling and upkeep."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from refcache.api.opened import OpenedCache, as_our_error
from refcache.base.errors import CacheError
from refcache.base.events import CancelToken, Listener, Work
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.git.auth import locate
from refcache.store.layout import repository_key

if TYPE_CHECKING:
    from refcache.api.upkeep.doctor import Finding
    from refcache.api.upkeep.outcome import Outcome
    from refcache.store.activity import Activity
    from refcache.store.borrowers import Borrower
    from refcache.store.entries.detail import Detail
    from refcache.store.entries.entry import Entry, Repository
    from refcache.store.entries.largest import LargePath
    from refcache.store.history import LogRecord


class EntryMethods(OpenedCache):
    def entries(self, *, filter: str = "", sort: str = "size", measure: bool = False) -> list[Entry]:
        """Sizes come from the records, unless `measure` asks to walk every entry."""
        from refcache.store.entries.filters import filter_rows, sort_rows
        from refcache.store.entries.reader import EntryReader

        with self._reading():
            reader = EntryReader(self._store)
            found = map(reader.measure, reader.scan()) if measure else reader.scan()
            return sort_rows(filter_rows(found, filter, time.time()), sort)

    def scan(self) -> Iterator[Entry]:
        """Entries as they are read, for a live view: none is walked, and only what changed is read again."""
        from refcache.store.entries.reader import EntryReader

        self._reader = self._reader or EntryReader(self._store, remember=True)
        with self._reading():
            yield from self._reader.scan(measure_missing=False)

    def stamp(self) -> object:
        """Differs once refcache, in any process, has changed an entry or a claim on one."""
        from refcache.store.entries.reader import change_stamp

        return change_stamp(self._store)

    def log_stamp(self) -> object:
        """Differs once the history has grown."""
        from refcache.api.reports.log import log_stamp

        return log_stamp(self._store)

    def find(self, repositories: Iterable[str], *, by_part: bool = False) -> list[Repository]:
        """Look repositories up by any spelling of their URL, or by the name that lists show.

        With `by_part`, a part of a name will do if only one repository has it.
        """
        from refcache.store.entries.entry import group_entries
        from refcache.store.entries.names import find_repository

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
    ) -> list[LogRecord]:
        """What any process did, newest first. `since` is an age.

        `repository` is a URL, a part of a name, or the path of a workspace or another item.
        A record must have every word of `filter` in it, and none of those that start with `!`.
        """
        import os
        from itertools import islice

        from refcache.api.reports.log import read_log
        from refcache.store.entries.names import is_address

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
        from refcache.store.entries.largest import largest_paths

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

        A caller that splits one list over several calls gives the whole as `alongside`, so that a token
        with no named server goes to no more hosts than it would in one call.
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
        """To a folder or an s3:// address. What is unchanged there is skipped, unless `force` is given."""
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
        """From a folder, a web address or an s3:// address: these repositories, or all that it has."""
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

        with self._writing():
            release_borrower(self._store, borrower)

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

    def _mirrors(self, entries: Iterable[Entry] | None) -> list[Entry]:
        return [entry for entry in (self.entries() if entries is None else entries) if entry.kind == "mirror"]
