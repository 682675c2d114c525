"""What happens after a job: tidy the mirrors that it used, and enforce the saved policy."""

from __future__ import annotations

import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from refcache.api.upkeep.maintain import maintain_if_needed, open_mirror
from refcache.base.errors import BusyError, CacheError, GitError, explain
from refcache.base.events import Work
from refcache.base.system.files import real
from refcache.base.system.mounts import MountTable
from refcache.base.units import HOUR, format_time
from refcache.checkout.credentials import release_credentials
from refcache.disk.disks import read_disks
from refcache.disk.enforcing import Occasion, enforce_policy
from refcache.disk.plan import Plan
from refcache.disk.trend import record_use
from refcache.disk.workspaces.checkouts import checkouts_in
from refcache.git.configfile import origin_url, read_config_text
from refcache.store import ledger, locks
from refcache.store.borrowers import Borrower, Borrowers, end_lease, end_leases
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry, Kind
from refcache.store.entries.reader import EntryReader
from refcache.store.history import LogRecord, log_as_ours
from refcache.store.layout import repository_key
from refcache.store.mirrors.lookup import find_mirror
from refcache.store.mirrors.tip_pack import order_tip_pack
from refcache.store.workspace_leases import job_start_time


def release(store: Store, directory: str | Path, work: Work) -> Plan | None:
    workspace = real(directory)
    release_credentials(workspace)
    if not store.home.is_dir():
        return None
    try:
        store.prepare()
        return _tidy_and_enforce(store, end_leases(store, workspace), work)
    except (CacheError, OSError) as error:
        # Only warn: a cache fault must not fail a job. The secrets are removed already, and a lease expires
        # by itself.
        work.warn(explain(error))
        return None


def finish_job(store: Store, workspace: Path, others: Collection[str], work: Work) -> Plan | None:
    """Release every checkout in a job's workspace, except those of the jobs `others`.

    Then tidy up and enforce the policy.
    """
    entries = list(EntryReader(store).scan(measure_missing=False))
    leases = (borrower for entry in entries for borrower in entry.borrowers if borrower.lease_until)
    for borrower in leases:
        if borrower.checked and borrower.workspace.is_relative_to(workspace) and borrower.job not in others:
            release_borrower(store, borrower)
    used = [entry.name for entry in entries if time.time() - entry.last_accessed < HOUR]
    return _tidy_and_enforce(store, used, work)


def record_job(store: Store, workspace: Path, work: Work) -> None:
    """Put an ended job in the history and the trend. Its mirrors count as used, even with no fetch."""
    started = job_start_time(store, workspace)
    if started is None:
        return
    origins = (origin_url(read_config_text(checkout / ".git")) for checkout in checkouts_in([workspace]))
    urls = list(filter(None, origins))
    record = LogRecord(time.time(), "job", seconds=max(time.time() - started, 0), path=str(workspace))
    log_as_ours(store, record._replace(url=urls[0].text, repository=urls[0].identity) if urls else record)
    mounts = MountTable.ours()
    record_use(store, read_disks(mounts.disk_of(str(path)) for path in (workspace, store.root)))
    for url in urls:
        with suppress(OSError, CacheError, BusyError):
            if mirror := find_mirror(store, url):
                with ledger.editing(store, ledger.record_path(store, mirror.name), work) as known:
                    known["last_accessed"] = format_time(time.time())


def release_borrower(store: Store, borrower: Borrower) -> None:
    if borrower.checked and borrower.git_dir:
        release_credentials(borrower.workspace)
        end_leases(store, borrower.workspace)
    else:
        end_lease(store, borrower.record)


def maintain_mirrors(store: Store, entries: Iterable[Entry], work: Work) -> None:
    """Repack the mirrors that are due. A failure gives only a warning."""
    for entry in entries:
        if entry.kind is Kind.MIRROR and not entry.damage:
            try:
                maintain_if_needed(mirror := open_mirror(store, entry, work))
                order_tip_pack(mirror)
                forget_dangling(store, entry, work)
            except (GitError, CacheError, OSError) as error:
                work.warn(f"The mirror of {entry.url} was not maintained. {explain(error)}")


def _tidy_and_enforce(store: Store, used: Iterable[str], work: Work) -> Plan | None:
    maintain_mirrors(store, filter(None, map(EntryReader(store).entry, set(used))), work)
    if store.setting_problems:
        work.warn(f"The policy is not enforced, since a setting is wrong. {store.setting_problems[0]}")
        return None
    return enforce_policy(store, work, Occasion.AFTER_A_JOB)


def forget_dangling(store: Store, entry: Entry, work: Work) -> bool:
    """Delete the records of borrowers that are gone.

    Returns False, and deletes nothing, if the entry is in use. A job writes its record just before it starts
    to borrow.
    """
    key = entry.name.partition("/")[0] if entry.kind is Kind.SNAPSHOT else repository_key(entry.repository)
    try:
        with locks.alone(store, key, work, timeout=0):
            for record in Borrowers(store).dangling(entry.name):
                record.unlink(missing_ok=True)
    except BusyError:
        return False
    return True
