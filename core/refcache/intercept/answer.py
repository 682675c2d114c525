"""The answer to a fetch, made whole and checked before its first byte is sent: we can't take it back."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from refcache.base.errors import Failure, GitError
from refcache.base.lean_typing import TYPE_CHECKING, NamedTuple
from refcache.git.gitdir import create_git_dir, write_alternates, write_packed_refs
from refcache.git.refs import Refs
from refcache.intercept.packets import FLUSH, LARGEST_PAYLOAD, RESPONSE_END, packet, send
from refcache.intercept.request import FetchRequest, UnusualError
from refcache.mirrors.mirror import Mirror
from refcache.store.spares import scratch_folder
from refcache.system.files import read_small
from refcache.system.sizes import disk_space

if TYPE_CHECKING:
    from typing import BinaryIO

# pack-objects copies stored objects unchecked to a pipe, but checks them when it writes a file.
_TO_A_FILE = """f() {
    for word; do shift; case $word in --stdout | --thin) ;; *) set -- "$@" "$word" ;; esac; done
    "$@" answer >/dev/null 2>errors
}; f"""
# Only a pipe can take a thin or filtered pack, so read that one as the client will.
_THROUGH_A_CHECK = """f() {
    { "$@" | git index-pack --stdin --fix-thin answer.pack >/dev/null; } 2>errors
}; f"""
_SETTINGS = (
    ("uploadpack.allowFilter", "true"),
    ("uploadpack.allowSidebandAll", "true"),
    ("uploadpack.keepAlive", "0"),
    # The pack travels a pipe, so looking for deltas and compressing cost more than they save.
    ("pack.window", "0"),
    ("pack.compression", "0"),
    ("pack.packSizeLimit", "0"),
    ("pack.writeReverseIndex", "false"),
    ("core.commitGraph", "false"),
    ("core.fsync", "none"),
)
_AMPLE_ROOM = 4 * 10**9


class Span(NamedTuple):
    """A part of an open file."""

    file: BinaryIO
    start: int
    size: int

    @classmethod
    def whole(cls, file: BinaryIO) -> Span:
        return cls(file, 0, os.fstat(file.fileno()).st_size)

    def chunks(self, step: int = 1 << 20) -> Iterator[bytes]:
        for at in range(0, self.size, step):
            yield os.pread(self.file.fileno(), min(step, self.size - at), self.start + at)

    def last(self, count: int) -> bytes:
        return os.pread(self.file.fileno(), count, self.start + self.size - count)


class Answer(NamedTuple):
    sections: bytes  # all that comes before the pack
    pack: Span | None = None  # None while git and we are still finding out what it has
    pack_index: Span | None = None  # of a pack that needs nothing from the repository that gets it

    def send_to(self, descriptor: int, *, remark: str, ends_responses: bool, other_pack: bytes) -> None:
        send(descriptor, self.sections)
        if self.pack:
            send(descriptor, packet(b"\2" + remark.encode()) if remark else b"")
            step = LARGEST_PAYLOAD - 1
            other = [other_pack[at : at + step] for at in range(0, len(other_pack), step)]
            for chunk in other or self.pack.chunks(step):
                send(descriptor, packet(b"\1" + chunk))
        send(descriptor, FLUSH + (RESPONSE_END if ends_responses else b""))


@contextmanager
def building(mirror: Mirror, request: FetchRequest, tags: Refs) -> Iterator[Answer]:
    """Git works the answer out in a repository that has the mirror's objects and the server's tags."""
    store = mirror.store
    if disk_space(store.root)[1] < min(2 * sum(mirror.pack_sizes().values()), _AMPLE_ROOM):
        raise UnusualError("The cache's disk is nearly full.")
    with scratch_folder(store) as folder:
        create_git_dir(folder, sha256=request.is_sha256)
        write_alternates(folder, mirror.path / "objects")
        write_packed_refs(folder / "packed-refs", tags)
        sections = _upload_pack(mirror, folder, request)
        if not (packs := list(folder.glob("answer*.pack"))):
            yield Answer(sections)
            return
        if disk_space(store.root)[1] < packs[0].stat().st_size:
            raise UnusualError("The cache's disk is nearly full.")  # and the job may need the room
        with open(packs[0], "rb") as pack, open(packs[0].with_suffix(".idx"), "rb") as index:
            yield Answer(sections, Span.whole(pack), Span.whole(index) if request.is_whole else None)


def _upload_pack(mirror: Mirror, folder: Path, request: FetchRequest) -> bytes:
    git = mirror.git.at(folder).with_variables(GIT_PROTOCOL="version=2")
    git = git.configured(
        *_SETTINGS, ("uploadpack.packObjectsHook", _TO_A_FILE if request.is_whole else _THROUGH_A_CHECK)
    )
    try:
        response = os.fsencode(
            git.run("upload-pack", "--stateless-rpc", str(folder), stdin=request.for_mirror())
        )
    except GitError as error:
        from refcache.git.failures import sort_failure

        errors = os.fsdecode(read_small(folder / "errors")).splitlines()
        cause = sort_failure(git.url, errors, 128) if errors else error
        if errors and "pack has bad object" in cause.evidence:  # and no network is to blame
            cause = GitError(
                Failure.DAMAGE, f"The mirror is damaged ({cause.evidence}).", evidence=cause.evidence
            )
        raise cause from None
    has_pack = any(folder.glob("answer*.pack"))
    if not response.endswith(FLUSH) or (b"packfile\n" in response) != has_pack:
        raise UnusualError("Git's answer from the mirror has an unknown form.")
    return response.removesuffix(FLUSH)
