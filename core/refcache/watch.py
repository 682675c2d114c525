"""Following a cache as other processes change it, at little cost."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.events import CancelToken, Work
from refcache.disk.survey import Survey, take_survey
from refcache.disk.workspaces.reader import WorkspaceReader
from refcache.disk.workspaces.workspace import Workspace
from refcache.entries.entry import Entry
from refcache.entries.reader import EntryReader, change_stamp
from refcache.reports.log import log_stamp
from refcache.reports.stats import Stats, summarize
from refcache.runners.status import RunnerStatus, runner_statuses
from refcache.store.directory import Store
from refcache.system.walk import Folder, files_in


class Watch:
    """Remembers what it has read, and reads again only what changed. Its methods may raise OSError."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._entries = EntryReader(store, remember=True)
        self._workspaces = WorkspaceReader(store)
        self._stamp: object = None
        # A directory that is deleted by hand leaves no stamp in the cache.
        self._borrowing: list[Path] = []
        self._listed: list[Path] = []

    def changed(self) -> bool:
        """Whether refcache has changed anything since the last scan began, or a workspace has gone."""
        gone = not all(map(os.path.lexists, (*self._borrowing, *self._listed)))
        return gone or change_stamp(self._store) != self._stamp

    def scan(self) -> Iterator[Entry]:
        """Entries as they are read. Those with no recorded size come with `measured` False."""
        self._stamp = change_stamp(self._store)
        self._store.reload_settings()
        self._listed = list(filter(os.path.lexists, self._listed))
        borrowing: list[Path] = []
        for entry in self._entries.scan(measure_missing=False):
            borrowing += (b.git_dir or b.path for b in entry.borrowers if b.checked)
            yield entry
        self._borrowing = borrowing

    def measure(self, entry: Entry) -> Entry:
        return self._entries.measure(entry)

    def workspaces(self) -> list[Workspace]:
        """With their recorded sizes: none is walked."""
        found = self._workspaces.scan(self._entries.borrowed_mirrors())
        self._listed = [workspace.path for workspace in found if workspace.identity]
        return found

    def measure_workspace(self, workspace: Workspace, cancel: CancelToken | None = None) -> Workspace:
        return self._workspaces.measure(workspace, Work(None, cancel))[0] if workspace.identity else workspace

    def explore(self, workspace: Workspace, cancel: CancelToken | None = None) -> Folder:
        """All of its folders, from one walk. That records its size too."""
        if not workspace.identity:
            raise InputError(f"{workspace.path} can't be explored: {workspace.obstacle}.")
        return self._workspaces.measure(workspace, Work(None, cancel))[1].top

    def files_in(self, folder: Folder) -> list[tuple[str, int]]:
        return files_in(folder)

    def stats(self, entries: Sequence[Entry], workspaces: Sequence[Workspace] = ()) -> Stats:
        return summarize(self._store, entries, workspaces)

    def survey(self) -> Survey:
        return take_survey(self._store, self._entries, self._workspaces)

    def runners(self) -> list[RunnerStatus]:
        """The GitHub runners on this machine, and whether each uses this cache."""
        return runner_statuses(self._store)

    def log_stamp(self) -> object:
        """Differs once the history has grown."""
        return log_stamp(self._store)

    @property
    def setting_problems(self) -> list[str]:
        return self._store.setting_problems

    @property
    def workspace_problems(self) -> list[str]:
        return self._workspaces.problems
