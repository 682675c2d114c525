"""Finding out which seeds an export has."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Union

from refcache.base.errors import InputError
from refcache.base.events import Work
from refcache.base.parallel import run_all
from refcache.base.urls import RepoUrl, parse_url
from refcache.store.seed_address import MANIFEST
from refcache.store.seeds.seed import (
    RECORD_NAME,
    DamagedSeedError,
    Seed,
    name_of,
    parse_manifest,
    parse_record,
)
from refcache.store.seeds.storage.interface import File, MissingFileError, Storage

Reading = Union[Seed, DamagedSeedError, InputError]  # a record, or why it can't be used
_READS_AT_ONCE = 8


class Catalog:
    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self._read: dict[str, tuple[File, Reading | None]] = {}

    def record(self, name: str, work: Work) -> Reading | None:
        file = f"{name}.json"
        try:
            return parse_record(self.storage.read_small(file, work), name, self.storage.where(file))
        except MissingFileError:
            return None
        except (DamagedSeedError, InputError) as error:
            return error

    def records(self, files: Mapping[str, File], work: Work) -> dict[str, Reading]:
        """The records among `files`, by name. Each version of a record is read only once."""
        listed = {match[1]: files[file] for file in files if (match := re.fullmatch(RECORD_NAME, file))}
        unread = [name for name in listed if name not in self._read or self._read[name][0] != listed[name]]
        readings = run_all([partial(self.record, name) for name in unread], work, _READS_AT_ONCE)
        self._read.update((name, (listed[name], reading)) for name, reading in zip(unread, readings))
        return {name: reading for name in sorted(listed) if (reading := self._read[name][1])}

    def manifest(self, work: Work) -> list[Seed]:
        return parse_manifest(self.storage.read_small(MANIFEST, work), self.storage.where(MANIFEST))

    def candidates(self, url: RepoUrl, work: Work) -> Iterator[Seed]:
        """A repository's seeds: first the one in its own record, then any in the manifest."""
        reading = self.record(name_of(url), work)
        if isinstance(reading, Exception):
            raise reading
        if reading:
            yield reading
        yield from (seed for seed in self.manifest(work) if listed_name(seed) == name_of(url))


def listed_name(seed: Seed) -> str:
    """The name that a manifest's entry would have as a record. Empty if its URL is not valid."""
    with suppress(InputError):
        return name_of(parse_url(seed.url))
    return ""
