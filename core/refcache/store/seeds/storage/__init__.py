"""The kinds of storage that hold an export. Each is a flat set of named files."""

from __future__ import annotations

from refcache.store.seed_address import parse_address
from refcache.store.seeds.storage.interface import Storage, Timeouts


def open_storage(text: str, timeouts: Timeouts) -> Storage:
    address = parse_address(text)
    if address.startswith("/"):
        from refcache.store.seeds.storage.folder import FolderStorage

        return FolderStorage(address, timeouts)
    if address.startswith("s3:"):
        from refcache.store.seeds.storage.bucket import BucketStorage

        return BucketStorage(address, timeouts)
    from refcache.store.seeds.storage.website import WebStorage

    return WebStorage(address, timeouts)
