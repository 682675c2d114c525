"""Following a cache as other processes change it, at little cost."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from refcache.admin.looking.entries import Entry
from refcache.admin.looking.entry_reader import EntryReader, change_stamp
from refcache.admin.looking.stats import Stats, summarize
from refcache.admin.pruning.survey import Survey, take_survey
from refcache.store.disk import Store


class Watch:
    """Remembers what it has read, and reads again only what changed. Its methods may raise OSError."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._reader = EntryReader(store, remember=True)
        self._stamp: object = None

    def changed(self) -> bool:
        """Whether refcache has changed anything since the last scan began."""
        return change_stamp(self._store) != self._stamp

    def scan(self) -> Iterator[Entry]:
        """Entries as they are read. Those with no recorded size come with `measured` False."""
        self._stamp = change_stamp(self._store)
        self._store.reload_settings()
        return self._reader.scan(measure_missing=False)

    def measure(self, entry: Entry) -> Entry:
        return self._reader.measure(entry)

    def stats(self, entries: Sequence[Entry]) -> Stats:
        return summarize(self._store, entries)

    def survey(self) -> Survey:
        return take_survey(self._store, self._reader)

    @property
    def setting_problems(self) -> list[str]:
        return self._store.setting_problems
