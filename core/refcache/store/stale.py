"""The setting `stale-if-error`: which repositories may be served while their server throttles or is down."""

from __future__ import annotations

import time
from contextlib import suppress
from pathlib import Path

from refcache.base.system.files import read_record, whole_number
from refcache.base.text import count
from refcache.base.units import DAY, HOUR, MINUTE
from refcache.base.urls import RepoUrl
from refcache.git.http_trace import HttpTrace
from refcache.store.directory import Store
from refcache.store.layout import repository_key

STALE = "stale"  # the outcome in the history


def note_answer(store: Store, url: RepoUrl, trace: HttpTrace, *, succeeded: bool) -> None:
    """Record whether the repository can be read without a login. Call this after every request, even a failed
    one.

    A request with a login doesn't show who else may read the repository, so it changes nothing. This never
    fails.
    """
    path = _record_path(store, url)
    with suppress(OSError):
        if trace.was_refused:
            path.unlink(missing_ok=True)
        elif succeeded and trace.needed_no_login:
            store.make_dir(path.parent)
            store.write_record(path, {"url": url.text, "answered": int(time.time())})


def usable_age(store: Store, url: RepoUrl) -> float | None:
    """Seconds since the repository last answered with no login. None if the setting doesn't allow it."""
    limit = store.settings.stale_if_error
    answered = whole_number(read_record(_record_path(store, url)).get("answered")) if limit else None
    if not (limit and answered):
        return None
    age = time.time() - answered
    # Hosts that share a cache differ a little in their clocks.
    return max(age, 0) if -MINUTE <= age <= limit else None


def is_covered(trace: HttpTrace, *, is_network_fault: bool) -> bool:
    """Whether a request failed because of throttling or an outage.

    HTTP 429 and 5xx count as network faults.
    """
    return not trace.was_refused and (is_network_fault or (trace.was_throttled and not trace.sent_login))


def stale_notice(age: float) -> str:
    units = ((DAY, "day"), (HOUR, "hour"), (MINUTE, "minute"))
    length, word = next((unit for unit in units if age >= 2 * unit[0]), (1, "second"))
    return f"Serving from the cache, as of {count(int(age // length), word)} ago (stale-if-error)."


def _record_path(store: Store, url: RepoUrl) -> Path:
    return store.home / "public" / f"{repository_key(url.identity)}.json"
