"""A spare pack with the history of a repository's main branch.

Packing a whole history takes seconds, and copying it far less. A job that wants this branch gets the spare,
and a small pack of the rest.
"""

from __future__ import annotations

import zlib
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import GitError
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import link_or_copy, read_small, remove, scan
from refcache.git.pack_index import PackIndex, with_index
from refcache.git.refs import HEADS
from refcache.intercept.exchange import Exchange
from refcache.store import spares

_KIND = "history"
_CHECKSUM = "crc32"
_SMALLEST_MIRROR = 2_000_000
_MOST_COMMITS_BEHIND = 300


class History(NamedTuple):
    pack: PackIndex  # exactly the objects that are reachable from `tip`
    tip: str
    is_new: bool


def history_for(exchange: Exchange, wants: list[str]) -> History | None:
    """A history pack with only objects that the job wants. None if this fetch should go without one."""
    request, holdings = exchange.request, exchange.holdings
    is_whole = request.has("ofs-delta") and not (request.filter or request.cuts_history)
    size = sum(holdings.mirror.pack_sizes().values()) if is_whole else 0
    if size < _SMALLEST_MIRROR or not (holdings.job or exchange.deliver) or not holdings.is_scratch_in_cache:
        return None
    refs = exchange.listing.refs_at(wants)
    tips = (refs.targets.get(name) for name in (refs.head, f"{HEADS}main", f"{HEADS}master"))
    tip = next((tip for tip in tips if tip in wants), None)
    if not tip:
        return None
    for spare in _kept(exchange):
        with suppress(OSError, ValueError, GitError):
            if history := _recall(exchange, spare, tip):
                return history
    if not spares.has_room_for(exchange.store, size):
        return None
    return History(holdings.scratch.pack_commits([tip], []), tip, is_new=True)


def keep_history(exchange: Exchange, history: History) -> None:
    folder, earlier = exchange.holdings.scratch.folder / _KIND, _kept(exchange)
    folder.mkdir()
    for file in with_index(history.pack.pack):
        # Linux allows a hard link only to a file that the user may write.
        file.chmod(file.stat().st_mode | 0o200)
        file.rename(folder / file.name)
    (folder / _CHECKSUM).write_bytes(_checksum(folder / history.pack.pack.name))
    path = spares.spare_path(exchange.store, exchange.holdings.mirror.key, _KIND, history.tip)
    spares.keep(exchange.store, folder, path)
    for other in earlier:
        if other != path:
            remove(other)


def _kept(exchange: Exchange) -> list[Path]:
    start = spares.spare_path(exchange.store, exchange.holdings.mirror.key, _KIND, "")
    return [Path(item.path) for item in scan(start.parent) if item.name.startswith(start.name)]


def _recall(exchange: Exchange, spare: Path, tip: str) -> History | None:
    scratch, kept_tip = exchange.holdings.scratch, bytes.fromhex(spare.suffix[1:]).hex()
    dropped, added = scratch.count_apart(kept_tip, tip)
    if dropped or added > _MOST_COMMITS_BEHIND:
        return None
    (kept,) = spare.glob("*.pack")
    for file in with_index(kept):
        link_or_copy(file, scratch.folder / file.name)  # so that a prune can't take it from under us
    if _checksum(pack := scratch.folder / kept.name) != read_small(spare / _CHECKSUM):
        return None
    spares.note_use(spare)
    return History(PackIndex(pack, len(tip)), kept_tip, is_new=False)


def _checksum(pack: Path) -> bytes:
    checksum = 0
    for file in with_index(pack):
        with open(file, "rb", buffering=0) as data:
            while chunk := data.read(1 << 18):
                checksum = zlib.crc32(chunk, checksum)
    return b"%08x" % checksum
