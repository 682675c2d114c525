"""Finding what is wrong with a cache or its machine, and mending what is safe to mend."""

from __future__ import annotations

import os
import stat
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path

from refcache.api.agent_status import agent_statuses
from refcache.api.reports.log import read_log
from refcache.api.upkeep.after_job import forget_dangling
from refcache.api.upkeep.damage import find_damage, mend_damage
from refcache.api.upkeep.service import why_docker_is_not_freed, why_policy_is_not_enforced
from refcache.base.crash_log import crash_logs
from refcache.base.errors import BusyError, CancelledError, RefcacheError, explain
from refcache.base.events import CacheUse, Progress, Work
from refcache.base.old_python import StrEnum
from refcache.base.system.files import owner_of, read_record, remove, scan, unique_name, walk_files
from refcache.base.text import count
from refcache.base.units import DAY, format_ago, percent_full
from refcache.disk.disks import read_disks
from refcache.disk.host import LocalHost
from refcache.disk.kinds import ignored_kinds
from refcache.disk.kinds.snapshot import remove_group_if_empty
from refcache.disk.leftovers import clear_leftover, find_leftovers
from refcache.disk.policy import plan_policy, what_holds
from refcache.disk.survey import measure_items, take_report
from refcache.disk.workspaces.directories import forget_stale_records
from refcache.disk.workspaces.lease_records import read_lease_records
from refcache.git.auth import Access
from refcache.git.runner import OLDEST_GIT, git_version
from refcache.store import locks
from refcache.store.borrowers import Borrowers
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry, Kind
from refcache.store.entries.reader import EntryReader
from refcache.store.history import FAILED, LogRecord
from refcache.store.layout import REPO_RECORD, no_cache_at
from refcache.store.watchers import log_file, running_watcher

_NEARLY_FULL = 0.9
_SHORTEST_RUN = 3
_LATEST_RECORDS, _OLDEST = 2000, 7 * DAY


class Verdict(StrEnum):
    OK = "ok"
    NOTE = "note"
    PROBLEM = "problem"
    REPAIRED = "repaired"


@dataclass(frozen=True)
class Finding:
    check: str
    verdict: Verdict
    message: str
    path: Path | None = None


# A finding, and the function that repairs it, if one can.
Diagnosis = tuple[Finding, "Callable[[], object] | None"]


def _problem(
    check: str, message: str, path: Path | None, mend: Callable[[], object] | None = None
) -> Diagnosis:
    return Finding(check, Verdict.PROBLEM, message, path), mend


class Doctor:
    def __init__(self, store: Store, access: Access, work: Work, *, repair: bool, quick: bool) -> None:
        self._store = store
        self._access = access
        self._work = work
        self._repair = repair
        self._quick = quick

    def examine(self, only: Sequence[Entry] | None) -> list[Finding]:
        """Check the whole cache, or just these entries."""
        if not self._store.root.exists():
            missing = Finding("cache", Verdict.PROBLEM, str(no_cache_at(self._store.root)), self._store.root)
            return [missing, *(finding for finding, _ in self._crashes())]
        reader = EntryReader(self._store)
        entries = list(reader.scan()) if only is None else only
        checks: list[tuple[str, str, Iterator[Diagnosis]]] = [
            ("entries", f"{count(len(entries), 'entry', 'entries')} checked", self._entries(entries)),
        ]
        if only is None:
            checks = [
                ("git", "", self._git()),
                ("settings", "all understood", self._settings()),
                ("permissions", f"{self._store.root} is writable", self._permissions(entries)),
                ("locks", "locks work on this file system", self._locks()),
                *checks,
                ("leftovers", "none", self._leftovers(reader, entries)),
                (
                    "borrowers",
                    "each recorded checkout still uses its mirror or snapshot",
                    self._borrowers(entries),
                ),
                ("workspaces", "no damaged record", self._workspaces()),
                ("disks", "each has room, or the policy can make it", self._disks()),
                ("bypasses", "no repository has bypassed the cache repeatedly", self._bypasses()),
                ("policy", "", self._policy()),
                ("crashes", "none in the last week", self._crashes()),
                ("runners", "no CI agent was found on this machine", self._agents()),
            ]
        findings = []
        for name, fine, diagnoses in checks:
            findings += [self._treat(*diagnosis) for diagnosis in diagnoses] or [
                Finding(name, Verdict.OK, fine)
            ]
        return findings

    def _treat(self, finding: Finding, mend: Callable[[], object] | None) -> Finding:
        if not (mend and self._repair):
            return finding
        try:
            self._store.prepare()
            mend()
        except CancelledError:
            raise
        except (RefcacheError, OSError) as error:
            return replace(finding, message=f"{finding.message} Not repaired: {explain(error)}")
        return replace(finding, verdict=Verdict.REPAIRED)

    def _git(self) -> Iterator[Diagnosis]:
        version = git_version()
        name = f"git {'.'.join(map(str, version))}"
        if version < OLDEST_GIT:
            yield _problem("git", f"Found {name if version else 'no git'}; 2.18 or newer is needed.", None)
        elif version < (2, 37):
            note = f"{name} works. 2.32 writes files in parallel, and 2.37 lets unreachable objects expire."
            yield Finding("git", Verdict.NOTE, note), None
        else:
            yield Finding("git", Verdict.OK, name), None

    def _policy(self) -> Iterator[Diagnosis]:
        store, watcher = self._store, running_watcher(self._store)
        if problem := why_policy_is_not_enforced(store):
            yield Finding("policy", Verdict.NOTE, problem, store.config_file), None
        elif not store.settings.has_policy:
            yield Finding("policy", Verdict.OK, "none is saved"), None
        elif watcher:
            yield Finding("policy", Verdict.OK, f"a watcher enforces it, and logs to {log_file(store)}"), None
        else:
            yield Finding("policy", Verdict.OK, "it is enforced, but no watcher runs now"), None
        if problem := why_docker_is_not_freed(store):
            yield Finding("policy", Verdict.NOTE, problem), None

    def _agents(self) -> Iterator[Diagnosis]:
        host = LocalHost(self._store, self._work)
        for agent in agent_statuses(host, run_git=True):
            verdict = Verdict.NOTE if agent.problem or agent.notice else Verdict.OK
            verdict = Verdict.PROBLEM if agent.problem and agent.is_set_up else verdict
            yield Finding("runners", verdict, agent.summary, agent.path), None
        for problem in host.problems:
            yield Finding("runners", Verdict.NOTE, problem), None

    def _disks(self) -> Iterator[Diagnosis]:
        host, floor = LocalHost(self._store, self._work), self._store.settings.min_free
        disks = read_disks(host.disks)
        if not any(disk.is_below(floor) if floor else disk.fullness >= _NEARLY_FULL for disk in disks):
            return
        report = take_report(host)
        report = report.with_items(measure_items([item for item in report.items if not item.measured], host))
        plan = plan_policy(report, host)
        for disk in report.disks:
            holders = f"{what_holds(report, disk)} See `refcache disk`."
            if disk.path in plan.out_of_reach:
                yield _problem(
                    "disks", f"The policy can't keep {floor} of {disk.path} free. {holders}", Path(disk.path)
                )
            elif not floor and disk.fullness >= _NEARLY_FULL:
                full = (
                    f"{disk.path} is {percent_full(disk.fullness)}% full, and min-free is not set. {holders}"
                )
                yield Finding("disks", Verdict.NOTE, full, Path(disk.path)), None

    def _crashes(self) -> Iterator[Diagnosis]:
        for log in crash_logs(self._store.root):
            with suppress(OSError):
                if time.time() - (written := log.stat().st_mtime) < 7 * DAY:
                    when = format_ago(written, time.time())
                    message = f"refcache hit a bug of its own {when}. Please report it, with {log}."
                    yield Finding("crashes", Verdict.NOTE, message, log), None

    def _bypasses(self) -> Iterator[Diagnosis]:
        for run in runs_of_bypasses(self._store):
            yield Finding("bypasses", Verdict.NOTE, run), None

    def _settings(self) -> Iterator[Diagnosis]:
        for problem in self._store.setting_problems:
            yield _problem("settings", problem, self._store.config_file)
        for warning in (*self._store.setting_warnings, *ignored_kinds(self._store.settings.include)):
            yield Finding("settings", Verdict.NOTE, warning, self._store.home), None

    def _permissions(self, entries: Sequence[Entry]) -> Iterator[Diagnosis]:
        store = self._store
        if not store.writable:
            yield _problem(
                "permissions", f"This user can't write to {store.root}. {store.why_unwritable}", store.root
            )
            return
        for top in (store.home, *(entry.path for entry in entries)):
            if folder := self._closed_folder(top):
                who = "The group" if store.settings.shared else "This user"
                message = f"{who} can't write to {folder}, which belongs to {owner_of(folder)}."
                yield _problem("permissions", message, top, partial(self._open_up, top))

    def _closed_folder(self, top: Path) -> str | None:
        """The first folder at or below `top` that can't be written as it should be."""
        if self._is_closed(str(top)):
            return str(top)
        closed: list[str] = []

        def enter(folder: os.DirEntry[str]) -> bool:
            if self._is_closed(folder.path):
                closed.append(folder.path)
            return not closed and os.access(folder.path, os.R_OK)

        if os.access(top, os.R_OK):
            for _ in walk_files(top, enter):
                pass
        return closed[0] if closed else None

    def _is_closed(self, folder: str) -> bool:
        if folder.startswith(f"{self._store.emptied}/"):
            return False  # These are a job's own files, which a prune is deleting.
        with suppress(FileNotFoundError):
            mode = os.lstat(folder).st_mode
            # A folder in staging becomes the group's when it is published.
            unshared = (
                self._store.settings.shared
                and not mode & stat.S_IWGRP
                and "/.refcache/staging/" not in folder
            )
            return unshared or not os.access(folder, os.W_OK)
        return False

    def _open_up(self, top: Path) -> None:
        self._store.share(top.parent)
        self._store.share_tree(top)
        if self._closed_folder(top):
            raise RefcacheError("Only its owner or root can change that.")

    def _locks(self) -> Iterator[Diagnosis]:
        if not self._store.keeps_records:
            yield Finding("locks", Verdict.NOTE, "Not tested, since refcache hasn't written here."), None
            return
        probe = self._store.locks / f"probe-{unique_name()}"
        try:
            with locks.hold(self._store, probe, self._work, timeout=0):
                if not locks.is_held(probe):
                    yield _problem("locks", "Locks don't keep a second process out here.", self._store.locks)
        except OSError as error:
            yield _problem("locks", f"This file system can't lock files. {explain(error)}", self._store.locks)
        finally:
            probe.unlink(missing_ok=True)

    def _entries(self, entries: Sequence[Entry]) -> Iterator[Diagnosis]:
        for done, entry in enumerate(entries):
            self._work.check()
            self._work.emit(Progress("", "Checking entries", done * 100 // len(entries)))
            if damage := find_damage(self._store, entry, self._work, quick=self._quick):
                message = f"The {entry.kind} of {entry.url or 'an unknown repository'} is damaged: {damage}."
                mend = partial(mend_damage, self._store, entry, self._access, self._work)
                yield _problem("entries", message, entry.path, mend)
            elif self._repair:
                EntryReader(self._store).measure(entry)

    def _leftovers(self, reader: EntryReader, entries: Sequence[Entry]) -> Iterator[Diagnosis]:
        store = self._store
        mirrors = (entry for entry in entries if entry.kind is Kind.MIRROR)
        for leftover in find_leftovers(store, reader.strays, mirrors):
            mend = partial(clear_leftover, store, leftover, self._work)
            yield _problem("leftovers", f"{leftover.path} is {leftover.what}.", leftover.path, mend)
        for group in reader.groups:
            if [item.name for item in scan(store.root / group)] == [REPO_RECORD]:
                note = Finding(
                    "leftovers", Verdict.NOTE, f"{store.root / group} has no snapshots.", store.root / group
                )
                yield note, partial(self._remove_group, group)
        for record in map(Path, scan(store.records)):
            if not (store.root / record.stem).exists():
                yield _problem(
                    "leftovers", f"{record} is the record of a mirror that is gone.", record, record.unlink
                )

    def _remove_group(self, group: str) -> None:
        with locks.alone(self._store, group, self._work):
            remove_group_if_empty(self._store, group)

    def _borrowers(self, entries: Sequence[Entry]) -> Iterator[Diagnosis]:
        borrowers = Borrowers(self._store)
        for entry in entries:
            if dangling := borrowers.dangling(entry.name):
                folders = count(len(dangling), "folder")
                message = f"{entry.url} is still recorded as used by {folders} that it no longer serves."
                yield Finding("borrowers", Verdict.NOTE, message, entry.path), partial(self._forget, entry)
        for file in borrowers.orphaned({entry.name for entry in entries}):
            record = read_record(file)
            if not (self._store.root / str(record.get("entry"))).exists():
                message = (
                    f"{record.get('path')} used a mirror or snapshot that is gone. A checkout rebuilds it."
                )
                yield Finding("borrowers", Verdict.NOTE, message, file), file.unlink

    def _workspaces(self) -> Iterator[Diagnosis]:
        if self._repair and self._store.keeps_records:
            forget_stale_records(self._store)
        for file in read_lease_records(self._store)[1]:
            yield _problem(
                "workspaces", f"The workspace record {file} is damaged.", file, partial(remove, file)
            )

    def _forget(self, entry: Entry) -> None:
        if not forget_dangling(self._store, entry, self._work):
            raise BusyError("A job is using the entry.")


def runs_of_bypasses(store: Store) -> list[str]:
    """Notice that jobs keep going without the cache. Returns a sentence for each reason.

    Only each repository's latest jobs count, back to the last one that the cache served.
    """
    log = read_log(store, repository="", whole_name=False, failed=False, since=_OLDEST, words="")
    served: set[str] = set()
    runs: dict[str, list[str]] = defaultdict(list)
    for record in islice(log, _LATEST_RECORDS):
        # A fetch with no ref is from `warm` or a background fill, and says nothing about jobs.
        belongs_to_jobs = record.action == "checkout" or (record.action == "fetch" and record.ref)
        if record.repository in served or record.outcome == FAILED:
            continue
        if _went_without(record):
            runs[record.note].append(record.repository)
        elif belongs_to_jobs:
            served.add(record.repository)
    return [_sentence(reason, names) for reason, names in runs.items() if len(names) >= _SHORTEST_RUN]


def _went_without(record: LogRecord) -> bool:
    """An update that was not kept doesn't count, since the cache still served the rest of that fetch."""
    return record.went_without_the_cache and record.outcome in (CacheUse.BYPASSED, CacheUse.MISS)


def _sentence(reason: str, repositories: list[str]) -> str:
    names = list(dict.fromkeys(repositories))
    which = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
    return f"The last {len(repositories)} fetches of {which} went without the cache. {reason}".strip()
