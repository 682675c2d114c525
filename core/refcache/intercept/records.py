"""After an intercepted fetch: the records, and the filling of a mirror that was missing."""

from __future__ import annotations

import os
import select
from pathlib import Path

from refcache.base.events import CacheUse, Work
from refcache.base.lean_typing import TYPE_CHECKING, NamedTuple
from refcache.base.urls import RepoUrl
from refcache.git.refs import Wanted
from refcache.intercept.exec_path import follow_git
from refcache.store import spares
from refcache.store.directory import Store
from refcache.store.history import FAILED, logged
from refcache.store.ledger import add_counts, count_failure
from refcache.system.files import remove

if TYPE_CHECKING:
    from refcache.intercept.from_mirror import Serving

# Git waits for us to end, and a record is not worth more of a job's time.
_MOST_SECONDS = 1


class Ending(NamedTuple):
    url: RepoUrl
    remote: str
    use: CacheUse
    has_failed: bool
    why: str  # it was bypassed
    began: float  # on the monotonic clock
    serving: Serving | None


def conclude(store: Store, ending: Ending, exec_folder: Path) -> None:
    """In a child, which holds none of git's pipes and goes on alone if it is slow."""
    done, working = os.pipe()
    if os.fork():
        os.close(working)
        select.select([done], [], [], _MOST_SECONDS)
        return
    try:
        for descriptor in range(3):
            os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
        is_damaged = ending.serving and ending.serving.is_damaged
        if not ending.has_failed and (ending.use is CacheUse.MISS or is_damaged):
            _fill(store, ending.url, ending.remote)
        _record(store, ending)
        for stale in spares.stale_spares(store):
            remove(stale)
        follow_git(exec_folder)
    finally:
        os._exit(0)


def _fill(store: Store, url: RepoUrl, remote: str) -> None:
    from refcache.git.auth import Credentials
    from refcache.intercept.job_config import config_of_the_job
    from refcache.mirrors.background_fill import Order, fill_behind, is_due

    if is_due(store, url):
        fill_behind(store, [Order(url, url, config_of_the_job(url, remote))], Credentials())


def _record(store: Store, ending: Ending) -> None:
    serving = ending.serving
    work = serving.work if serving else Work()
    with logged(store, "fetch", ending.url, work, began=ending.began) as facts:
        facts.outcome, facts.note = ending.use, ending.why
        if ending.has_failed:
            facts.outcome, facts.note = FAILED, "The server did not send what git asked for."
            count_failure(store)
            return
        add_counts(store, work, **{ending.use.value: 1})
        if serving and serving.request and ending.use in (CacheUse.HIT, CacheUse.UPDATED):
            wanted = serving.request.values("want")
            facts.ref, facts.avoided_bytes = wanted[0], serving.avoided_bytes()
            kept_as = Wanted(commit=wanted[0]).kept_as if len(wanted) == 1 else ""
            serving.mirror.note_use(ending.use, f"git fetch {wanted[0][:12]}", kept_as, asked_remote=False)
