"""A fetch that the cache can't help. Git gets the server's response as it comes, and we keep a copy."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from refcache.base.errors import BusyError, explain_fault
from refcache.base.events import CacheUse
from refcache.git.gitdir import write_alternates
from refcache.git.pack_index import PackIndex
from refcache.intercept.answer import Answer, build_answer, tags_to_follow
from refcache.intercept.exchange import Exchange
from refcache.intercept.job_repository import JobRepository
from refcache.intercept.keeping import is_worth_keeping, keep_whole
from refcache.intercept.packets import GarbledError, HungUpError, Peer
from refcache.intercept.records import Report
from refcache.intercept.request import UnusualError
from refcache.intercept.response import Response
from refcache.intercept.room import NoRoomError, require_room_to_keep, while_there_is_room
from refcache.intercept.server import Server
from refcache.store.history import NOT_KEPT
from refcache.store.mirrors.job_packs import is_damaged

_UNPACK_LIMIT = 100  # git unpacks a pack of fewer objects, and so makes no index that we could copy


def pass_on(
    message: bytes, git: Peer, server: Server, report: Report, exchange: Exchange | None
) -> Callable[[], None] | None:
    """Pass the server's response on to git, and save its pack if that is worth keeping.

    Returns a function that stores the pack in the cache, or None. Call it when the conversation is over.
    """
    id_length = 64 if b"object-format=sha256" in message else 40
    response = Response(server.helper, id_length, is_banded=b"sideband-all" in message, echo_to=git)
    if not response.read_sections():
        return None
    chunks, keep, report.fetched_bytes = response.pack(), None, 0
    try:
        if exchange and is_worth_keeping(exchange.request) and not _repeats_the_mirror(exchange):
            if not exchange.holdings.is_scratch_in_cache:
                raise NoRoomError("The cache's disk is full.")
            exchange.holdings.be_the_one_to_keep(is_shallow=bool(exchange.request.depth))
            keep = partial(_keep, exchange, response, *_save(exchange, chunks))
    except (HungUpError, GarbledError):
        raise
    except BusyError:
        pass
    except Exception as error:
        report.note = (
            f"{NOT_KEPT} {explain_fault(error, 'the relay', exchange.store.root if exchange else None)}"
        )
        if exchange:
            exchange.holdings.close()  # the job may need the room
    for _ in chunks:
        pass
    report.has_succeeded = response.is_whole
    return keep if response.is_whole else None


def _repeats_the_mirror(exchange: Exchange) -> bool:
    """If the job had to bypass a healthy mirror, its pack mostly repeats what the mirror has."""
    mirror, was_bypassed = exchange.holdings.mirror, exchange.report.use is CacheUse.BYPASSED
    return was_bypassed and not exchange.request.depth and mirror.path.exists() and not is_damaged(mirror)


def _save(exchange: Exchange, chunks: Iterable[bytes]) -> tuple[Path, int]:
    """Save a pack under the name that git gives it. Returns its path and its number of objects."""
    unnamed, width = exchange.holdings.scratch.folder / "passing", exchange.request.id_length // 2
    with open(os.open(unnamed, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o444), "r+b") as file:
        file.writelines(while_there_is_room(partial(require_room_to_keep, exchange.store), chunks))
        file.seek(8)
        count = int.from_bytes(file.read(4), "big")
        file.seek(-width, os.SEEK_END)
        name = f"pack-{file.read().hex()}.pack"
    return unnamed.rename(unnamed.with_name(name)), count


def _keep(exchange: Exchange, response: Response, pack: Path, count: int) -> None:
    size = pack.stat().st_size
    require_room_to_keep(exchange.store, size)
    job = exchange.holdings.job
    if exchange.request.unshallows:
        answer = _with_what_the_job_had(exchange, response, pack, job)
    else:
        wants = exchange.request.wanted(response.wanted_refs)
        index = _index(exchange, response, pack, job if count >= _UNPACK_LIMIT else None)
        answer = Answer(index, wants, response.shallow, response.wanted_refs)
    keep_whole(exchange, answer)
    exchange.report.fetched_bytes = exchange.report.served_bytes = size


def _index(exchange: Exchange, response: Response, pack: Path, job: JobRepository | None) -> PackIndex:
    if job and job.borrow_index(pack, exchange.git):
        return PackIndex(pack, exchange.request.id_length)
    if job and not job.has_unpacked(exchange.request.wanted(response.wanted_refs)[0]):
        raise UnusualError("Git did not accept it.")
    scratch = exchange.holdings.scratch
    scratch.cut_history_at(response.shallow)
    return scratch.take_in(pack, check_links=not exchange.host)


def _with_what_the_job_had(
    exchange: Exchange, response: Response, pack: Path, job: JobRepository | None
) -> Answer:
    """The pack of `fetch --unshallow` lacks the latest commits. Add them from the job or the shallow copy."""
    request, scratch = exchange.request, exchange.holdings.scratch
    if job:
        job.wait_for_git(exchange.git, pack.stat().st_size)
        write_alternates(scratch.folder, job.objects)
    else:
        exchange.holdings.copy.link_into(scratch.packs)
        scratch.take_in(pack, check_links=False)
    pack.unlink()
    tags = tags_to_follow(scratch, request, exchange.listing, None)
    return build_answer(exchange, response.wanted_refs, tags, response.shallow)
