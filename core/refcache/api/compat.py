"""Watch, which release 0.2 exports. Cache has all that it does, and it only hands over."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from refcache.api.agent_status import agent_statuses
from refcache.api.reports.log import log_stamp
from refcache.api.reports.stats import Stats, summarize
from refcache.base.errors import InputError
from refcache.base.events import CancelToken, Work
from refcache.base.system.folder_tree import Folder, files_in, folder_tree
from refcache.disk.host import LocalHost
from refcache.disk.recorded_sizes import RecordedSizes
from refcache.disk.released import Survey, list_workspaces, measure_workspace, take_survey
from refcache.disk.workspaces.workspace import Workspace
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry
from refcache.store.entries.reader import EntryReader, change_stamp


@dataclass(frozen=True)
class RunnerStatus:
    path: Path
    name: str
    is_set_up: bool
    problem: str | None  # why its jobs don't use this cache, with the cure
    notice: str | None = None  # what could be better, though they do
    needs_restart: bool = False

    @property
    def summary(self) -> str:
        state = self.problem or self.notice or "is set up, and its HTTP fetches use this cache."
        return f"The runner {self.name} {state}"


def runner_statuses(host: LocalHost) -> list[RunnerStatus]:
    runners = (status for status in agent_statuses(host) if status.kind == "github")
    return [RunnerStatus(r.path, r.name, r.is_set_up, r.problem, r.notice, r.needs_restart) for r in runners]


class Watch:
    """Remembers what it has read, and reads again only what changed. Its methods may raise OSError."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._entries, self._sizes = EntryReader(store, remember=True), RecordedSizes(store)
        self._stamp: object = None
        # A directory that is deleted by hand leaves no stamp in the cache.
        self._borrowing: list[Path] = []
        self._listed: list[Path] = []
        self._problems: list[str] = []

    def _host(self, cancel: CancelToken | None = None) -> LocalHost:
        return LocalHost(self._store, Work(None, cancel), self._sizes)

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
            borrowing += (b.ends_with for b in entry.borrowers if b.ends_with)
            yield entry
        self._borrowing = borrowing

    def measure(self, entry: Entry) -> Entry:
        return self._entries.measure(entry)

    def workspaces(self) -> list[Workspace]:
        """With their recorded sizes: none is walked."""
        found = list_workspaces(host := self._host())
        self._problems = list(host.problems)
        self._listed = [workspace.path for workspace in found if workspace.identity]
        return found

    def measure_workspace(self, workspace: Workspace, cancel: CancelToken | None = None) -> Workspace:
        return measure_workspace(workspace, self._host(cancel))

    def explore(self, workspace: Workspace, cancel: CancelToken | None = None) -> Folder:
        """All of its folders. That records its size too."""
        if not workspace.identity:
            raise InputError(f"{workspace.path} can't be explored: {workspace.obstacle}.")
        self.measure_workspace(workspace, cancel)
        return folder_tree(workspace.path, Work(None, cancel))

    def files_in(self, folder: Folder) -> list[tuple[str, int]]:
        return [(name, size) for name, size, _ in files_in(folder)]

    def stats(self, entries: Sequence[Entry], workspaces: Sequence[Workspace] = ()) -> Stats:
        return summarize(self._store, entries, workspaces)

    def survey(self) -> Survey:
        return take_survey(self._host())

    def runners(self) -> list[RunnerStatus]:
        """The GitHub runners on this machine, and whether each uses this cache."""
        return runner_statuses(self._host())

    def log_stamp(self) -> object:
        """Differs once the history has grown."""
        return log_stamp(self._store)

    @property
    def setting_problems(self) -> list[str]:
        return self._store.setting_problems

    @property
    def workspace_problems(self) -> list[str]:
        return self._problems
