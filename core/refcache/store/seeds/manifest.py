"""manifest.json, as format 1 has it. It is rebuilt from the records, for readers that can't list them."""

from __future__ import annotations

import json
from collections.abc import Iterable

from refcache.base.errors import InputError
from refcache.base.text import decode
from refcache.store.seeds.seed import MALFORMED, IndexedBundle, NewerFormatError, Seed, Stored

_FORMAT = 1


def parse_manifest(data: bytes, where: str) -> list[Seed]:
    """A URL or a branch that is wrong spoils only its own entry, so those are checked on use."""
    try:
        manifest = json.loads(decode(data))
        if manifest["format"] != _FORMAT:
            raise NewerFormatError(where, manifest["format"])
        seeds = [
            Seed(item["url"], item["head"], (IndexedBundle(Stored.parse(item, "bundle"), None),))
            for item in manifest["bundles"]
        ]
        if not all(isinstance(text, str) for seed in seeds for text in (seed.url, seed.head)):
            raise TypeError("a URL or a branch is not text")
    except MALFORMED as error:
        raise InputError(f"{where} is not a refcache manifest ({error}).") from None
    return seeds


def render_manifest(seeds: Iterable[Seed]) -> bytes:
    bundles = [
        {"url": seed.url, **seed.layers[0].bundle._asdict(), "head": seed.head}
        for seed in sorted(seeds, key=lambda seed: seed.url)
    ]
    return json.dumps({"format": _FORMAT, "bundles": bundles}, indent=2).encode() + b"\n"
