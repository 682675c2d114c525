"""Running one fetch into a mirror, and counting the bytes that it brought."""

from __future__ import annotations

from refcache.git.fetching import fetch_refs
from refcache.git.refs import Refs
from refcache.git.runner import git_version
from refcache.store.ledger import add_counts
from refcache.store.mirrors.mirror import Mirror


def download(mirror: Mirror, *refspecs: str) -> int:
    """Fetch these refspecs into the mirror, and return the bytes added. Needs the write lock."""
    before = mirror.pack_sizes()
    fetch_refs(mirror.git, refspecs, *_options(), before_retry=mirror.sweep)
    return _count(mirror, before)


def download_listed(mirror: Mirror, listing: Refs, *refspecs: str) -> int:
    """As `download`, for many refs that the remote has just listed. They go straight to `packed-refs`."""
    before = mirror.pack_sizes()
    fetch_refs(mirror.git, refspecs, *_options(), before_retry=mirror.sweep, listing=listing)
    return _count(mirror, before)


def _options() -> list[str]:
    # Don't add --atomic. It fails when the branch `a` is replaced by `a/b`.
    return ["--prune", *(["--no-write-fetch-head"] if git_version() >= (2, 29) else [])]


def _count(mirror: Mirror, before: dict[str, int]) -> int:
    if git_version() < (2, 29):
        (mirror.path / "FETCH_HEAD").unlink(missing_ok=True)  # it would count as another tool's use
    if added := sum(size for name, size in mirror.pack_sizes().items() if name not in before):
        add_counts(mirror.store, mirror.git.work, fetched_bytes=added)
    return added
