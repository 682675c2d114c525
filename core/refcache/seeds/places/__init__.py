"""The kinds of place that hold an export. Each is a flat set of named files."""

from __future__ import annotations

from refcache.seeds.places.place import Limits, Place
from refcache.store.seed_address import parse_address


def open_place(text: str, limits: Limits) -> Place:
    address = parse_address(text)
    if address.startswith("/"):
        from refcache.seeds.places.folder import Folder

        return Folder(address, limits)
    if address.startswith("s3:"):
        from refcache.seeds.places.bucket import Bucket

        return Bucket(address, limits)
    from refcache.seeds.places.website import Website

    return Website(address, limits)
