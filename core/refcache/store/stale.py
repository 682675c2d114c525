"""The setting `stale-if-error`: which repositories may be served while their server throttles or is down."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from refcache.base.system.files import is_real_dir, read_record, read_small, scan, whole_number
from refcache.base.text import count
from refcache.base.units import DAY, HOUR, MINUTE
from refcache.base.urls import RepoUrl, digest
from refcache.git.http_trace import HttpTrace
from refcache.store.directory import Store
from refcache.store.layout import repository_key
from refcache.store.room import has_room_to_keep

STALE = "stale"  # the outcome in the history
# Records are kept at least this long, because an admin may later turn `stale-if-error` on, or raise it.
_SHORTEST_LIFETIME = 7 * DAY
# A listing of refs with fewer bytes than this is saved even when the disk has less free than `min-free`.
_SMALL_LISTING = 100_000
# How many listings a repository keeps. It needs a limit, since each pull request asks for different refs.
_MOST_LISTINGS = 8


def note_answer(store: Store, url: RepoUrl, trace: HttpTrace, *, succeeded: bool) -> None:
    """Record whether the repository can be read without a login. It never fails.

    Call it after every request, even a failed one. Do so while the setting is off too, because an admin may
    turn it on only during an outage. A request with a login doesn't show who else may read the repository, so
    it changes nothing.
    """
    path = _record_path(store, url)
    with suppress(OSError):
        if trace.was_refused:
            path.unlink(missing_ok=True)
        elif succeeded and trace.needed_no_login:
            store.make_dir(path.parent)
            if is_real_dir(path.parent):
                # Remove expired records, so that they don't pile up in a cache that is never pruned.
                if not path.exists():
                    _remove(expired_records(store))
                store.write_record(path, {"url": url.text, "answered": int(time.time())})


def listing_path(store: Store, url: RepoUrl, question: str) -> Path:
    """The file for the server's last listing for this `ls-refs` request. Its mtime is the listing's time."""
    return _record_path(store, url).with_suffix(f".{digest(question, 16)}.refs")


def save_listing(store: Store, url: RepoUrl, question: str, listing: bytes) -> None:
    path = listing_path(store, url, question)
    if read_small(path) == listing:
        os.utime(path)
    elif not is_real_dir(path.parent):
        return
    elif len(listing) < _SMALL_LISTING or has_room_to_keep(store, len(listing)):
        store.write(path, listing)
        key = repository_key(url.identity)
        ours = (file for file in _files(store) if file.name.startswith(key) and file.name.endswith(".refs"))
        _remove(Path(file.path) for file in sorted(ours, key=_age)[_MOST_LISTINGS:])


def expired_records(store: Store) -> list[Path]:
    lifetime = max(store.settings.stale_if_error or 0, _SHORTEST_LIFETIME)
    return [Path(file.path) for file in _files(store) if _age(file) > lifetime]


def _files(store: Store) -> list[os.DirEntry[str]]:
    found = scan(store.home / "public") if is_real_dir(store.home / "public") else []
    return [file for file in found if file.name.endswith((".json", ".refs"))]


def _age(file: os.DirEntry[str]) -> float:
    with suppress(OSError):
        return time.time() - file.stat(follow_symlinks=False).st_mtime
    return 0


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()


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
