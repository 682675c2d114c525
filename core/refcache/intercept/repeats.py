"""Keeping the answer to a request that has come twice, as it does from each job of a matrix."""

from __future__ import annotations

import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path

from refcache.git.refs import Refs
from refcache.intercept.answer import Answer
from refcache.intercept.request import Request
from refcache.lean_typing import TYPE_CHECKING
from refcache.mirrors.mirror import Mirror
from refcache.store import spares
from refcache.urls import digest

if TYPE_CHECKING:
    from typing import BinaryIO

# A kept answer is the pack, the sections, and then this: the pack's length and the CRC of both.
_TRAILER = struct.Struct(">QI")


def place_for(mirror: Mirror, request: Request, tags: Refs) -> Path:
    asked = (sorted(set(request.arguments) - {"no-progress"}), sorted(tags.targets.values()))
    return spares.spare_path(mirror.store, mirror.key, spares.ANSWER, digest(repr(asked), 32))


def recall(path: Path) -> Answer | None:
    """The caller closes its pack."""
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError:
        return None
    with suppress(OSError, struct.error):
        end = os.fstat(file.fileno()).st_size - _TRAILER.size
        pack_bytes, checksum = _TRAILER.unpack(os.pread(file.fileno(), _TRAILER.size, end))
        if pack_bytes <= end and _checksum(file, end) == checksum:
            spares.note_use(path)
            return Answer(os.pread(file.fileno(), end - pack_bytes, pack_bytes), file, pack_bytes)
    file.close()
    return None


def remember(mirror: Mirror, path: Path, answer: Answer) -> None:
    if not (answer.pack and spares.is_worth_keeping(mirror.store, path, answer.pack_bytes)):
        return
    checksum = zlib.crc32(answer.sections, _checksum(answer.pack, answer.pack_bytes))
    os.chmod(answer.pack.name, 0o644)
    with open(answer.pack.name, "ab") as file:
        file.write(answer.sections + _TRAILER.pack(answer.pack_bytes, checksum))
    spares.keep(mirror.store, Path(answer.pack.name), path)


def _checksum(file: BinaryIO, length: int) -> int:
    checksum = 0
    for start in range(0, length, step := 1 << 20):
        checksum = zlib.crc32(os.pread(file.fileno(), min(step, length - start), start), checksum)
    return checksum
