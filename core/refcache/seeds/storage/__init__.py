"""The kinds of place that hold an export. Each is a flat set of named files."""

from __future__ import annotations

from refcache.seeds.storage.interface import Limits, Place
from refcache.store.seed_address import parse_address


def open_place(text: str, limits: Limits) -> Place:
    address = parse_address(text)
    if address.startswith("/"):
        from refcache.seeds.storage.folder import Folder

        return Folder(address, limits)
    if address.startswith("s3:"):
        from refcache.seeds.storage.bucket import Bucket

        return Bucket(address, limits)
    from refcache.seeds.storage.website import Website

    return Website(address, limits)
