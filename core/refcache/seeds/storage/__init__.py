"""The kinds of storage that hold an export. Each is a flat set of named files."""

from __future__ import annotations

from refcache.seeds.storage.interface import Storage, Timeouts
from refcache.store.seed_address import parse_address


def open_storage(text: str, timeouts: Timeouts) -> Storage:
    address = parse_address(text)
    if address.startswith("/"):
        from refcache.seeds.storage.folder import FolderStorage

        return FolderStorage(address, timeouts)
    if address.startswith("s3:"):
        from refcache.seeds.storage.bucket import BucketStorage

        return BucketStorage(address, timeouts)
    from refcache.seeds.storage.website import WebStorage

    return WebStorage(address, timeouts)
