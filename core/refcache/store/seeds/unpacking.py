"""Makes a bare repository from a seed. A seed supplies only packs, their indexes and ref names."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from refcache.base.errors import CacheError, Failure, GitError
from refcache.base.system.files import remove
from refcache.base.system.sizes import disk_space
from refcache.base.units import format_size
from refcache.base.urls import RepoUrl
from refcache.git.gitdir import write_packed_refs, write_ref
from refcache.git.refs import HEADS, Refs
from refcache.git.remote import read_refs
from refcache.git.runner import Git
from refcache.store.seeds.bundle import Header, is_sha256
from refcache.store.seeds.catalog import Catalog
from refcache.store.seeds.seed import DamagedSeedError, IndexedBundle, Seed, Stored, checked_head
from refcache.store.seeds.storage.interface import CHUNK_BYTES, Meter, MissingFileError, Storage

_TRIES = 5


def unpack_latest(catalog: Catalog, url: RepoUrl, seed: Seed, git: Git) -> Seed:
    """Unpack a seed, and return it.

    If an export replaces it and deletes its files meanwhile, use the newer seed.
    """
    tried: list[Seed] = []
    while True:
        try:
            _unpack(catalog.storage, seed, git)
            return seed
        except MissingFileError:
            tried.append(seed)
            later = None
            with suppress(MissingFileError):
                later = next((one for one in catalog.candidates(url, git.work) if one not in tried), None)
            if not later or len(tried) == _TRIES:
                raise
            seed = later


def _unpack(storage: Storage, seed: Seed, git: Git) -> None:
    """Unpack into `git.git_dir`. After an error, the caller must delete that."""
    assert git.git_dir
    path, head = git.git_dir, checked_head(seed.head)
    remove(path)
    (path / "objects/pack").mkdir(parents=True)
    if disk_space(path)[1] < seed.size_bytes:
        raise CacheError(f"The disk is full: the seed of {seed.url} takes {format_size(seed.size_bytes)}.")
    meter = Meter(git.url, "Downloading the seed", seed.size_bytes, git.work)
    received = [_receive(storage, layer, path / "objects/pack", meter, git) for layer in seed.layers]
    targets = received[-1][1]
    hashing = git.with_variables(GIT_DEFAULT_HASH="sha256" if is_sha256(targets) else "sha1")
    hashing.run("init", "--quiet", "--bare", "--template=")
    write_ref(path, "HEAD", head or f"{HEADS}refcache/no-default-branch")
    # Write no header, so that git resolves each tag itself. We then rewrite the file with what git found.
    (path / "packed-refs").write_bytes(os.fsencode("".join(f"{v} {k}\n" for k, v in targets.items())))
    try:
        for layer, (pack, _) in zip(seed.layers, received):
            if not layer.idx:
                git.run("index-pack", "-v", str(pack))
                git.run("rev-list", "--objects", "--all", "--quiet")
        refs = read_refs(git)
    except GitError as error:
        if error.failure is Failure.DISK_FULL:
            raise
        raise DamagedSeedError(seed.layers[-1].bundle.file, "git can't read it") from error
    if refs.targets != targets:
        raise DamagedSeedError(seed.layers[-1].bundle.file, "git doesn't accept its refs")
    write_packed_refs(path / "packed-refs", Refs(refs.targets, refs.peeled))


def _receive(
    storage: Storage, layer: IndexedBundle, folder: Path, meter: Meter, git: Git
) -> tuple[Path, dict[str, str]]:
    """Download one bundle and its index. Returns the path of the pack, and the bundle's refs."""
    # Download the small index first. Once the large bundle is open, it doesn't matter if an export replaces
    # both.
    if layer.idx:
        with _create(unchecked := folder / "tmp_index") as file:
            storage.read(layer.idx.file, index := _Download(layer.idx, file, meter), git.work)
        index.finish()
    with _create(pack := folder / "tmp_pack") as file:
        storage.read(layer.bundle.file, bundle := _BundleDownload(layer.bundle, file, meter), git.work)
    checksum = bundle.finish_pack()
    named = pack.rename(folder / f"pack-{checksum.hex()}.pack")
    if layer.idx:
        _check_index(unchecked, layer.idx.file, checksum)
        unchecked.rename(named.with_suffix(".idx"))
    return named, bundle.header.targets


def _check_index(path: Path, name: str, pack_checksum: bytes) -> None:
    """Raise unless the index ends with its pack's checksum, followed by its own."""
    own = (hashlib.sha1 if len(pack_checksum) == 20 else hashlib.sha256)(usedforsecurity=False)
    left = path.stat().st_size - 2 * len(pack_checksum)
    with open(path, "rb") as file:
        while left > 0:
            own.update(file.read(min(left, CHUNK_BYTES)))
            left -= CHUNK_BYTES
        own.update(pack_checksum)
        if file.read() != pack_checksum + own.digest():
            raise DamagedSeedError(name, "it is not this pack's index")


def _create(path: Path) -> BinaryIO:
    """Create a file with read-only permissions, as git does for its packs."""
    return open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o444))


class _Download:
    """Writes a file as it arrives, and checks it against the record."""

    def __init__(self, stored: Stored, file: BinaryIO, meter: Meter) -> None:
        self._stored, self._file, self._meter = stored, file, meter
        self._size = 0
        self.restart()

    def restart(self) -> None:
        self._meter.add(-self._size)
        self._file.seek(0)
        self._file.truncate()
        self._size, self._checksum = 0, hashlib.sha256()

    def write(self, chunk: bytes) -> None:
        self._size += len(chunk)
        if self._size > self._stored.size_bytes:
            raise DamagedSeedError(self._stored.file, "it is larger than was recorded")
        self._checksum.update(chunk)
        self._keep(chunk)
        self._meter.add(len(chunk))

    def _keep(self, chunk: bytes) -> None:
        self._file.write(chunk)

    def finish(self) -> None:
        if self._checksum.hexdigest() != self._stored.sha256:
            raise DamagedSeedError(self._stored.file, "its checksum is not the one that was recorded")


class _BundleDownload(_Download):
    """Keeps the header apart, and works out the checksum that the pack must end with."""

    def restart(self) -> None:
        super().restart()
        self.header = Header(self._stored.file)
        self._pack_checksum: hashlib._Hash | None = None
        self._held_back = b""

    def _keep(self, chunk: bytes) -> None:
        if not (chunk := self.header.take(chunk)):
            return
        self._file.write(chunk)
        if not self._pack_checksum:
            kind = hashlib.sha256 if is_sha256(self.header.targets) else hashlib.sha1
            self._pack_checksum = kind(usedforsecurity=False)
        data, length = self._held_back + chunk, self._pack_checksum.digest_size
        self._pack_checksum.update(memoryview(data)[:-length])
        self._held_back = data[-length:]

    def finish_pack(self) -> bytes:
        self.finish()
        if not self._pack_checksum or self._pack_checksum.digest() != self._held_back:
            raise DamagedSeedError(self._stored.file, "its pack doesn't end with its own checksum")
        return self._held_back
