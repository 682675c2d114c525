"""Writes a fetch into the history, the counters and its entry's record."""

from __future__ import annotations

import time
from contextlib import suppress

from refcache.base.errors import BusyError, surviving_faults
from refcache.base.events import CacheUse, Work
from refcache.base.system.files import remove
from refcache.base.urls import RepoUrl
from refcache.git.refs import Wanted
from refcache.intercept.holdings import Holdings
from refcache.intercept.scope import cached_url, open_store
from refcache.store import locks, spares
from refcache.store.directory import Store
from refcache.store.history import FAILED, logged
from refcache.store.ledger import add_counts

# How long we wait for the counters' lock. Git is waiting for us, so this is short.
_LOCK_SECONDS = 1
_SERVER_FAILED = "The server did not send what git asked for."
_GIT_LEFT = "The job was cancelled, or its git failed, before the fetch was done."
_OLD_PROTOCOL = "The SSH server lacks git's protocol version 2. Its sshd may need `AcceptEnv GIT_PROTOCOL`."


class Report:
    """What the fetch fills in as it goes."""

    def __init__(self) -> None:
        self.began = time.monotonic()
        self.use = CacheUse.BYPASSED
        self.outcome = ""  # if `use` doesn't say it all
        self.note = ""
        self.wants: list[str] = []
        self.is_shallow = False
        self.has_succeeded = False
        self.git_has_left = False  # before it had its whole answer
        self.fetched_bytes = 0  # what came into the cache
        self.served_bytes = 0  # what the job would have downloaded in its place


def write_down(store: Store, url: RepoUrl, report: Report, holdings: Holdings | None) -> None:
    work, counts = Work(), may_count(store)
    with logged(store, "fetch", url, work, ref="".join(report.wants[:1]), began=report.began) as facts:
        facts.outcome, facts.note = report.outcome or report.use, report.note
        if not report.has_succeeded:
            facts.outcome, facts.note = FAILED, _GIT_LEFT if report.git_has_left else _SERVER_FAILED
        if counts and not report.has_succeeded:
            add_counts(store, work, failures=1)
        elif counts:
            add_counts(store, work, fetched_bytes=report.fetched_bytes, **{report.use.value: 1})
            facts.avoided_bytes = report.served_bytes
            if holdings and report.wants and report.use is not CacheUse.BYPASSED:
                _note_use(holdings, report)
    for stale in spares.stale_spares(store):
        with suppress(OSError):
            remove(stale)


def write_down_old_protocol(cache_dir: str, address: str, began: float) -> None:
    """Record a fetch that we could only pass on. Nothing else would tell the admin what their sshd lacks."""
    store, report = open_store(cache_dir), Report()
    report.began, report.note, report.has_succeeded = began, _OLD_PROTOCOL, True
    with surviving_faults("the relay", store.root):
        if url := cached_url(store, address):
            store.prepare()
            write_down(store, url, report, None)


def may_count(store: Store) -> bool:
    """False if the counters have been locked for too long."""
    with (
        suppress(BusyError),
        locks.hold(store, locks.lock_path(store, "records", "edit"), Work(), timeout=_LOCK_SECONDS),
    ):
        return True
    return False


def _note_use(holdings: Holdings, report: Report) -> None:
    what = f"git fetch {report.wants[0][:12]}"
    if holdings.uses_copy or (report.is_shallow and report.use is not CacheUse.HIT):
        holdings.copy.note_use(report.use, what)
    # If the shallow copy served the job, the mirror doesn't count as used, so it can age and be pruned.
    has_served = holdings.uses_mirror and not holdings.uses_copy
    has_grown = report.fetched_bytes and not report.is_shallow and holdings.mirror.path.exists()
    if has_served or has_grown:
        kept_as = Wanted(commit=report.wants[0]).kept_as if len(report.wants) == 1 else ""
        holdings.mirror.note_use(report.use, what, kept_as, asked_remote=False)
