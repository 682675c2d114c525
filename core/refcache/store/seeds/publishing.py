"""Exporting one mirror.

Its branches and tags are packed and uploaded under new names. One write of its record then publishes them.
"""

from __future__ import annotations

import hashlib
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from refcache.base.errors import CacheError, RefcacheError
from refcache.base.events import Work
from refcache.base.system.files import remove, unique_name
from refcache.base.system.sizes import disk_space, measure
from refcache.base.units import DAY, format_size
from refcache.base.urls import RepoUrl, parse_url
from refcache.git.gitdir import create_git_dir, write_alternates
from refcache.git.refs import Refs
from refcache.git.runner import Git
from refcache.store.seeds.bundle import Header, is_sha256, render_header
from refcache.store.seeds.catalog import Catalog, Reading
from refcache.store.seeds.cleanup import claiming
from refcache.store.seeds.seed import (
    DamagedSeedError,
    IndexedBundle,
    NewerFormatError,
    Seed,
    Stored,
    name_of,
    render_record,
    state_of,
)
from refcache.store.seeds.storage.interface import CHUNK_BYTES, File, Meter, MissingFileError, WritableStorage

# A new full bundle is made when the old one is this old, or when the difference exceeds this share of it.
_OLDEST_BASE = 7 * DAY
_LARGEST_DIFFERENCE = 0.1
_SETTINGS = (
    # Left alone, git maps every pack whole, and holds large files in memory.
    ("core.packedGitLimit", "16m"),
    ("core.packedGitWindowSize", "1m"),
    ("core.deltaBaseCacheLimit", "16m"),
    ("core.bigFileThreshold", "4m"),
    ("pack.windowMemory", "8m"),
    ("pack.deltaCacheSize", "4m"),
    ("pack.threads", "1"),
    ("pack.packSizeLimit", "0"),
    ("pack.indexVersion", "2"),
    ("pack.writeReverseIndex", "false"),
    ("core.fsync", "none"),
)


class Packed(NamedTuple):
    header: bytes
    pack: Path
    idx: Path

    @property
    def bundle_bytes(self) -> int:
        return len(self.header) + self.pack.stat().st_size


def pack(git: Git, refs: Refs, scratch: Path, known: Iterable[str] = ()) -> Packed:
    """Pack `refs` from the mirror that `git` points at, without what the `known` objects lead to.

    Known objects that the mirror lacks are ignored. Git writes the pack to a file, because it then verifies
    each object and also writes the index.
    """
    assert git.git_dir
    objects = git.git_dir / "objects"
    remove(scratch)
    # Use a scratch repository. Git writes its temporary pack among a repository's objects, where a job would
    # delete it as a leftover.
    create_git_dir(scratch, sha256=is_sha256(refs.targets))
    write_alternates(scratch, objects)
    git = git.at(scratch).configured(*_SETTINGS)
    left_out = _present(git, known)
    if not left_out and disk_space(scratch)[1] < (needed := measure(objects).allocated):
        raise CacheError(f"The disk is full: exporting {git.url} takes {format_size(needed)} in the cache.")
    revisions = _lines([*sorted(set(refs.targets.values())), *(f"^{one}" for one in left_out)])
    options = ("--revs", "--delta-base-offset", "--progress")
    name = git.run("pack-objects", *options, str(scratch / "seed"), stdin=revisions).strip()
    header = render_header(refs, _present(git, (f"{one}^{{commit}}" for one in left_out)))
    return Packed(header, scratch / f"seed-{name}.pack", scratch / f"seed-{name}.idx")


def _present(git: Git, names: Iterable[str]) -> list[str]:
    if not (question := _lines(names)):
        return []
    answers = git.run("cat-file", "--batch-check=%(objectname)", stdin=question).splitlines()
    return sorted({answer for answer in answers if " " not in answer})


def _lines(texts: Iterable[str]) -> bytes:
    return "".join(f"{text}\n" for text in texts).encode()


class MirrorState(NamedTuple):
    """A mirror as it is now."""

    url: RepoUrl
    refs: Refs  # only branches and tags
    fetched: float

    def is_same_as(self, seed: Seed) -> bool:
        return seed.state == state_of(self.refs)

    def is_older_than(self, seed: Seed) -> bool:
        # One machine's wrong clock must not keep all others from exporting.
        return self.fetched < seed.fetched <= time.time()


class Published(NamedTuple):
    seed: Seed
    sent_bytes: int


def intact_seed(reading: Reading | None, files: Mapping[str, File]) -> Seed | None:
    """The published seed, unless a listing shows that a file of it is gone or was changed."""
    if isinstance(reading, NewerFormatError):
        raise reading
    if not isinstance(reading, Seed):
        return None
    published = files[f"{name_of(parse_url(reading.url))}.json"].modified
    for stored in reading.files:
        file = files.get(stored.file)
        if not file or file.size_bytes != stored.size_bytes or file.modified > published:
            return None
    return reading


def publish(
    storage: WritableStorage, state: MirrorState, earlier: Seed | None, git: Git, scratch: Path, holder: str
) -> Published:
    """Upload a mirror and publish its record. `git` points at the mirror; `holder` names our claim."""
    work, name = git.work, name_of(state.url)
    stem = f"{name}.{unique_name()}"
    base = _reusable_base(storage, state, earlier)
    with claiming(storage, name, holder, [stem, *([base.stem] if base else [])], work) as require_claim:
        packed = _pack_difference(storage, state, base, git, scratch) if base else None
        kept = (base,) if base and packed else ()
        layer = _send(storage, packed or pack(git, state.refs, scratch), stem, git)
        seed = Seed(state.url.text, state.refs.head, (*kept, layer), state_of(state.refs), state.fetched)
        require_claim()
        storage.write_small(f"{name}.json", render_record(seed), work)
    return Published(seed, sum(file.size_bytes for file in layer.files))


def _reusable_base(
    storage: WritableStorage, state: MirrorState, earlier: Seed | None
) -> IndexedBundle | None:
    if not (storage.takes_differences and earlier and earlier.head == state.refs.head):
        return None
    return earlier.layers[0] if time.time() - earlier.layers[0].created < _OLDEST_BASE else None


def _pack_difference(
    storage: WritableStorage, state: MirrorState, base: IndexedBundle, git: Git, scratch: Path
) -> Packed | None:
    # Our claim protects the base only if the base was still published when we made the claim. So check that
    # now.
    current = Catalog(storage).record(name_of(state.url), git.work)
    if not isinstance(current, Seed) or current.layers[0] != base:
        return None
    if not (known := _read_tips(storage, base, git.work)):
        return None
    packed = pack(git, state.refs, scratch, known)
    return packed if packed.pack.stat().st_size <= base.bundle.size_bytes * _LARGEST_DIFFERENCE else None


class _HeaderOnly:
    """A destination for a download that stops it at the end of the bundle's header."""

    class EndedError(RefcacheError):
        """The rest of the bundle is not needed."""

    def __init__(self, file: str) -> None:
        self._file = file
        self.restart()

    def restart(self) -> None:
        self.header = Header(self._file)

    def write(self, chunk: bytes) -> None:
        if self.header.take(chunk):
            raise self.EndedError(self._file)


def _read_tips(storage: WritableStorage, base: IndexedBundle, work: Work) -> set[str]:
    destination = _HeaderOnly(base.bundle.file)
    with suppress(destination.EndedError, DamagedSeedError, MissingFileError):
        storage.read(base.bundle.file, destination, work)
    return set(destination.header.targets.values())


def _send(storage: WritableStorage, packed: Packed, stem: str, git: Git) -> IndexedBundle:
    meter = Meter(git.url, "Writing the seed", packed.bundle_bytes + packed.idx.stat().st_size, git.work)

    def send(name: str, first: bytes, path: Path) -> Stored:
        checksum, size = hashlib.sha256(), len(first) + path.stat().st_size

        def chunks() -> Iterator[bytes]:
            with open(path, "rb", buffering=0) as file:
                chunk = first or file.read(CHUNK_BYTES)
                while chunk:
                    checksum.update(chunk)
                    yield chunk
                    meter.add(len(chunk))
                    chunk = file.read(CHUNK_BYTES)

        storage.write(name, chunks(), size, git.work)
        return Stored(name, checksum.hexdigest(), size)

    bundle = send(f"{stem}.bundle", packed.header, packed.pack)
    return IndexedBundle(bundle, send(f"{stem}.idx", b"", packed.idx), time.time())
