"""Having git pack what a mirror's branches and tags lead to, and nothing else that is in it."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from refcache.base.errors import CacheError
from refcache.base.system.files import remove
from refcache.base.system.sizes import disk_space, measure
from refcache.base.units import format_size
from refcache.git.gitdir import create_git_dir, write_alternates
from refcache.git.refs import Refs
from refcache.git.runner import Git
from refcache.store.seeds.bundle import is_sha256, render_header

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
    """`git` is at the mirror. What the `known` objects lead to is left out, if the mirror has them.

    Writing to a file, git checks each object that it copies, and makes the index for free.
    """
    assert git.git_dir
    objects = git.git_dir / "objects"
    remove(scratch)
    # Git starts a pack among a repository's objects, where a job would take it for a leftover.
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
