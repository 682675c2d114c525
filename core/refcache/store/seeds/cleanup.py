"""Cleaning up after an export: updating the manifest, and deleting the files that no seed needs any more.

While an export runs, it has a claim: a file that keeps other exports from deleting what it writes or builds
on.

Stores differ in their support for conditional writes, so this uses none. It lists the files, reads the
records and claims, and lists the files again. If a repository's record and claims are the same in both
listings, no export changed it in between. A file that neither names can then be deleted safely, because an
export builds only on files that it has claimed and then seen published.
"""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from refcache.base.errors import RefcacheError
from refcache.base.events import Work
from refcache.base.system.files import read_small
from refcache.base.units import DAY
from refcache.base.urls import digest
from refcache.store.seed_address import MANIFEST
from refcache.store.seeds.catalog import Catalog, Reading, listed_name
from refcache.store.seeds.seed import (
    CLAIM_NAME,
    DATA_NAME,
    RECORD_NAME,
    Seed,
    parse_manifest,
    render_manifest,
)
from refcache.store.seeds.storage.interface import File, MissingFileError, WritableStorage

_ROUNDS = 5
_UNFINISHED = (
    rf"({RECORD_NAME}|{CLAIM_NAME}|{re.escape(MANIFEST)})\.[0-9a-f]{{16}}\.part|\.tmp-[0-9a-f]{{16}}"
)
# An export may run for half of this time. The other half allows for clocks that differ.
_CLAIM_LIFETIME = DAY


def holder_of(marker: Path) -> str:
    """An id for the exports from one cache, so that a new export replaces a killed one's claim."""
    status, boot = marker.lstat(), read_small("/proc/sys/kernel/random/boot_id")
    return digest(f"{os.uname().nodename} {boot!r} {status.st_dev} {status.st_ino} {status.st_ctime_ns}", 16)


def claim_file(name: str, holder: str) -> str:
    return f"{name}.{holder}.claim"


@contextmanager
def claiming(
    storage: WritableStorage, name: str, holder: str, stems: Sequence[str], work: Work
) -> Iterator[Callable[[], None]]:
    """Claim the files whose names start with `stems`.

    Yields a function to call just before publishing, which raises if the claim may have expired.
    """
    file, began = claim_file(name, holder), time.time()

    def require_valid() -> None:
        if time.time() - began > _CLAIM_LIFETIME / 2:
            raise RefcacheError(
                "The export took so long that others may have deleted its files.", "Try again."
            )

    storage.write_small(file, "\n".join(stems).encode(), work)
    yield require_valid
    # After a failure the claim is left in place, since an upload that timed out may still arrive.
    with suppress(RefcacheError, OSError):
        storage.delete([file], work)


def clean_up(storage: WritableStorage, catalog: Catalog, work: Work) -> None:
    after, replaced = storage.files(work), set[str]()
    expiry = time.time() - _CLAIM_LIFETIME
    for _ in range(_ROUNDS):
        before = after
        records = catalog.records(before, work)
        claimed = _claimed_stems(storage, before, expiry, work)
        replaced |= _write_manifest(storage, records, before, work)
        after = storage.files(work)
        if not _changed(RECORD_NAME, before, after):
            break
    # With a record that we can't read, we don't know which files it needs.
    listed = (match[1] for name in before if (match := re.fullmatch(RECORD_NAME, name)))
    unsure = {name for name in listed if not isinstance(records.get(name), Seed)}
    unsure |= _changed(RECORD_NAME, before, after) | _changed(CLAIM_NAME, before, after)
    needed = {file.file for seed in records.values() if isinstance(seed, Seed) for file in seed.files}

    def is_garbage(name: str) -> bool:
        if match := re.fullmatch(DATA_NAME, name):
            return name not in needed and match[1] not in claimed and match[2] not in unsure
        if re.fullmatch(CLAIM_NAME, name) or re.fullmatch(_UNFINISHED, name):
            return after[name].modified < expiry
        return name in replaced and name not in needed

    storage.delete([name for name in before if name in after and is_garbage(name)], work)


def _changed(pattern: str, before: Mapping[str, File], after: Mapping[str, File]) -> set[str]:
    names = (name for name in {*before, *after} if before.get(name) != after.get(name))
    return {match[1] for name in names if (match := re.fullmatch(pattern, name))}


def _claimed_stems(
    storage: WritableStorage, files: Mapping[str, File], expiry: float, work: Work
) -> set[str]:
    stems: set[str] = set()
    for name, file in files.items():
        if re.fullmatch(CLAIM_NAME, name) and file.modified >= expiry:
            with suppress(MissingFileError):  # If the claim is gone, the second listing shows that change.
                stems.update(storage.read_small(name, work).decode(errors="replace").split())
    return stems


def _write_manifest(
    storage: WritableStorage, records: Mapping[str, Reading], files: Mapping[str, File], work: Work
) -> set[str]:
    """Rebuild the manifest from the records.

    Entries of format 1 stay until a record replaces them. Returns the files of those replaced.
    """
    old, entries = b"", []
    with suppress(MissingFileError):
        entries = parse_manifest(old := storage.read_small(MANIFEST, work), storage.where(MANIFEST))
    current = {
        name: seed
        for name, seed in records.items()
        if isinstance(seed, Seed) and seed.layers[0].bundle.file in files
    }
    replaced = {entry.layers[0].bundle.file for entry in entries if listed_name(entry) in current}
    kept = [
        entry for entry in entries if listed_name(entry) not in current and _is_there(entry, records, files)
    ]
    if (new := render_manifest([*kept, *current.values()])) != old:
        storage.write_small(MANIFEST, new, work)
    return replaced


def _is_there(entry: Seed, records: Mapping[str, Reading], files: Mapping[str, File]) -> bool:
    """Whether a manifest's entry is still in the export.

    An admin removes a repository by deleting its record.
    """
    file = entry.layers[0].bundle.file
    return file in files and (listed_name(entry) in records or not re.fullmatch(DATA_NAME, file))
