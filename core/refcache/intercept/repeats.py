"""Keeping the answer to a request that has come twice, as it does from each job of a matrix."""

from __future__ import annotations

import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from refcache.base.urls import digest
from refcache.git.refs import Refs
from refcache.intercept.answer import Answer, Span
from refcache.intercept.request import FetchRequest
from refcache.mirrors.mirror import Mirror
from refcache.store import spares

# A kept answer is the pack, its index, the sections, and this: the first two's lengths, and the CRC of all.
_TRAILER = struct.Struct(">QQI")


def place_for(mirror: Mirror, request: FetchRequest, tags: Refs) -> Path:
    asked = (sorted(set(request.arguments) - {"no-progress"}), sorted(tags.targets.values()))
    return spares.spare_path(mirror.store, mirror.key, spares.ANSWER, digest(repr(asked), 32))


@contextmanager
def recalling(path: Path) -> Iterator[Answer | None]:
    with ExitStack() as stack:
        answer = None
        with suppress(OSError, struct.error):
            answer = _read(Span.whole(stack.enter_context(open(path, "rb"))))
        if answer:
            spares.note_use(path)
        yield answer


def _read(whole: Span) -> Answer | None:
    pack_size, index_size, checksum = _TRAILER.unpack(whole.last(_TRAILER.size))
    content = whole._replace(size=whole.size - _TRAILER.size)
    if pack_size + index_size > content.size or _checksum(content) != checksum:
        return None
    index = Span(whole.file, pack_size, index_size) if index_size else None
    return Answer(content.last(content.size - pack_size - index_size), Span(whole.file, 0, pack_size), index)


def remember(mirror: Mirror, path: Path, answer: Answer) -> None:
    pack, index = answer.pack, answer.pack_index
    if not (pack and spares.is_worth_keeping(mirror.store, path, pack.size)):
        return
    os.chmod(pack.file.name, 0o644)
    with open(pack.file.name, "ab") as file:
        file.writelines(index.chunks() if index else ())
        file.write(answer.sections)
        file.flush()
        file.write(_TRAILER.pack(pack.size, index.size if index else 0, _checksum(Span.whole(pack.file))))
    spares.keep(mirror.store, Path(pack.file.name), path)


def _checksum(span: Span) -> int:
    checksum = 0
    for chunk in span.chunks():
        checksum = zlib.crc32(chunk, checksum)
    return checksum
