"""Which cache a job's git uses, and which addresses go through it."""

from __future__ import annotations

from pathlib import Path

from refcache.base.urls import RepoUrl, parse_url
from refcache.store.directory import Store

# The server is a good second choice, so a job never waits for a cache that is busy.
_NO_WAITING = {"lock-timeout": "0s"}


def open_store(cache_dir: str) -> Store:
    return Store(Path(cache_dir), _NO_WAITING)


def cached_url(store: Store, address: str) -> RepoUrl | None:
    """The address without its login. None if the setting `intercept` leaves it alone."""
    url = parse_url(address)
    if url.scheme not in ("http", "https", "ssh"):
        return None
    place = f"{url.authority}/{url.path.lstrip('/')}"
    names = [url.text, place]
    if url.scheme == "ssh":
        names.append(f"https://{place}")
    prefixes = tuple(prefix.lower() for prefix in store.settings.intercept)
    is_chosen = not prefixes or any(name.lower().startswith(prefixes) for name in names)
    return url._replace(login=None) if is_chosen else None
