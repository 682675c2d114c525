"""Leaves a shallow clone to the server where that is quicker: with many refs, few files and a fast link.

Such a clone spends its time on the list of refs, which no cache can save. A hit that finds this out writes a
mark. For an hour, later clones see the mark, and don't even load the rest of refcache.
"""

from __future__ import annotations

import os
import time

from refcache.intercept.packets import payloads

NOTE = "The server is quicker for this repository, so its clones of depth 1 skip the cache for an hour."
_LIFETIME = 3600
_SMALLEST_LISTING = 1_000_000  # about 12,000 refs
_LONGEST_REQUEST = 1000  # a few branches
_OUR_SECONDS = 0.08  # what serving a hit takes, apart from the pack


def is_small_shallow_clone(request: bytes) -> bool:
    return len(request) < _LONGEST_REQUEST and b"deepen 1" in payloads(request)


def server_is_quicker(listing_bytes: int, listing_seconds: float, pack_bytes: int) -> bool:
    """This assumes that the pack would download as fast as the listing did."""
    return listing_bytes >= _SMALLEST_LISTING and pack_bytes / listing_bytes * listing_seconds < _OUR_SECONDS


def mark_path(cache_dir: str, url: str) -> str:
    """The path of the file that makes this URL's shallow clones skip the cache.

    Its name is a checksum of the URL without its login. It is removed with the spares after a day.
    """
    checksum = int.from_bytes(os.fsencode(url.rpartition("@")[2]), "big") % (2**61 - 1)
    return f"{cache_dir}/.refcache/spares/aside-{checksum:x}.asked"


def is_marked(cache_dir: str, url: str) -> bool:
    try:
        return 0 <= time.time() - os.stat(mark_path(cache_dir, url)).st_mtime < _LIFETIME
    except OSError:
        return False
