"""The format of an export: each repository's files and record, and manifest.json.

The manifest is all that format 1 had. It is rebuilt from the records, for readers that can't list them.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from refcache.base.errors import InputError, RefcacheError
from refcache.base.text import decode
from refcache.base.units import format_time, parse_time
from refcache.base.urls import RepoUrl, parse_url
from refcache.git.refs import HEADS, Refs, Wanted
from refcache.store.layout import readable, repository_key

FORMAT = 2
_NAME = r"([A-Za-z0-9_]+_[0-9a-f]{16})"
RECORD_NAME = rf"{_NAME}\.json"
CLAIM_NAME = rf"{_NAME}\.[0-9a-f]{{16}}\.claim"
# The random part keeps a name from ever being used twice, so deleting one can't hit a later export.
DATA_NAME = rf"({_NAME}\.[0-9a-f]{{16}})\.(?:bundle|idx)(?:\.[0-9a-f]{{16}}\.part)?"
MALFORMED = (ValueError, KeyError, TypeError, RecursionError)
_MANIFEST_FORMAT = 1


class DamagedSeedError(RefcacheError):
    def __init__(self, file: str, problem: str) -> None:
        super().__init__(f"{file} is damaged: {problem}.", "Export it again, with --force.")


class NewerFormatError(InputError):
    def __init__(self, where: str, number: object) -> None:
        super().__init__(f"{where} has format {str(number)[:20]}.", "Upgrade refcache.")


class Stored(NamedTuple):
    file: str
    sha256: str
    size_bytes: int

    @classmethod
    def parse(cls, fields: dict[str, Any], suffix: str) -> Stored:
        stored = cls(*(fields[name] for name in cls._fields))
        if [*map(type, stored)] != [str, str, int] or not re.fullmatch(
            rf"\w[\w.-]{{0,240}}\.{suffix}", stored.file, re.ASCII
        ):
            raise ValueError("a file's name, checksum or size is wrong")
        return stored


class IndexedBundle(NamedTuple):
    bundle: Stored
    idx: Stored | None  # The index of the bundle's pack. Exports of format 1 have none.
    created: float = 0

    @property
    def files(self) -> list[Stored]:
        return [self.bundle, self.idx] if self.idx else [self.bundle]

    @property
    def stem(self) -> str:
        return self.bundle.file.removesuffix(".bundle")


class Seed(NamedTuple):
    url: str
    head: str  # the default branch in full, or empty
    layers: tuple[IndexedBundle, ...]  # a full bundle, and optionally a second one with the changes since
    state: str = ""  # a checksum of the refs
    fetched: float = 0  # when the remote last showed these refs

    @property
    def files(self) -> list[Stored]:
        return [file for layer in self.layers for file in layer.files]

    @property
    def size_bytes(self) -> int:
        return sum(file.size_bytes for file in self.files)


def name_of(url: RepoUrl) -> str:
    """A seed's name. It is the same for every spelling of the URL, so a job needs no listing to find it."""
    return f"{readable(url.identity)[-100:]}_{repository_key(url.identity)}"


def state_of(refs: Refs) -> str:
    lines = [refs.head, *(f"{target} {name}" for name, target in sorted(refs.targets.items()))]
    return hashlib.sha256(os.fsencode("\n".join(lines))).hexdigest()


def checked_head(head: object) -> str:
    if not isinstance(head, str):
        raise TypeError("the default branch is not text")
    return name if (name := Wanted.parse(head).ref).startswith(HEADS) else ""


def render_record(seed: Seed) -> bytes:
    bundles = [
        layer.bundle._asdict()
        | {"index": layer.idx and layer.idx._asdict(), "created": format_time(layer.created)}
        for layer in seed.layers
    ]
    record = {"format": FORMAT, "url": seed.url, "head": seed.head, "state": seed.state}
    return json.dumps(record | {"fetched": format_time(seed.fetched), "bundles": bundles}, indent=2).encode()


def parse_record(data: bytes, name: str, where: str) -> Seed:
    try:
        record = json.loads(decode(data))
        if type(record["format"]) is int and record["format"] > FORMAT:
            raise NewerFormatError(where, record["format"])
        layers = tuple(
            IndexedBundle(
                Stored.parse(item, "bundle"),
                Stored.parse(item["index"], "idx"),
                parse_time(item["created"]) or 0,
            )
            for item in record["bundles"]
        )
        url = parse_url(str(record["url"]))
        if name_of(url) != name or not 1 <= len(layers) <= 2:
            raise ValueError("it is another repository's, or has a wrong number of bundles")
        fetched = parse_time(record["fetched"]) or 0
        return Seed(url.text, checked_head(record["head"]), layers, str(record["state"]), fetched)
    except NewerFormatError:
        raise
    except (*MALFORMED, InputError) as error:
        reason = error.message.rstrip(".") if isinstance(error, InputError) else error
        raise DamagedSeedError(where, f"it is not a seed's record ({reason})") from None


def parse_manifest(data: bytes, where: str) -> list[Seed]:
    """Read manifest.json.

    URLs and branches are checked only when used, so that a bad one spoils only its own entry.
    """
    try:
        manifest = json.loads(decode(data))
        if manifest["format"] != _MANIFEST_FORMAT:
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
    return json.dumps({"format": _MANIFEST_FORMAT, "bundles": bundles}, indent=2).encode() + b"\n"
