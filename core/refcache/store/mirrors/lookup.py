"""Finding a repository's mirror, under whichever spelling of its URL it was made."""

from __future__ import annotations

import os
import re
from pathlib import Path

from refcache.base.errors import CacheError, InputError
from refcache.base.system.files import Record, is_real_dir, read_record, scan
from refcache.base.urls import RepoUrl, parse_url
from refcache.git.configfile import origin_url, read_config_text
from refcache.store.directory import Store
from refcache.store.layout import (
    MAX_NAME_BYTES,
    MIRROR_NAME,
    looks_like_mirror,
    mirror_name,
    readable,
    repository_key,
)
from refcache.store.ledger import record_path


def recorded_url(record: Record, key: str = "url") -> RepoUrl | None:
    try:
        return parse_url(record[key]) if isinstance(record.get(key), str) else None
    except InputError:
        return None


def mirror_url(store: Store, name: str) -> RepoUrl | None:
    record = read_record(record_path(store, name))
    return recorded_url(record) or origin_url(read_config_text(store.root / name))


def wish_path(store: Store, url: RepoUrl) -> Path:
    """The record that a job has missed this mirror. It is deleted when the mirror is made."""
    return store.home / "wanted" / f"{repository_key(url.identity)}.json"


def find_mirror(store: Store, url: RepoUrl) -> Path | None:
    exact = store.root / mirror_name(url)
    if os.path.lexists(exact):
        if not looks_like_mirror(exact):
            raise CacheError(f"{exact} is in the way, and is not a mirror.", "Move it out of the cache.")
        return exact
    # Every spelling has the repository's name in it, unless the folder's name was cut short.
    clue = readable(url.name).lower()
    for name in sorted(entry.name for entry in scan(store.root)):
        if (clue in name.lower() or len(name) >= MAX_NAME_BYTES) and re.fullmatch(MIRROR_NAME, name):
            known = mirror_url(store, name) if is_real_dir(store.root / name) else None
            if known and known.identity == url.identity:
                return store.root / name
    return None
