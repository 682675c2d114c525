"""Keeping what a job has downloaded: whole history in the mirror, and recent commits in the shallow copy."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from refcache.base.errors import InputError
from refcache.git.pack_index import PackIndex, with_index
from refcache.git.refs import HEADS, OURS, REPORTED, TAGS, Refs, Wanted
from refcache.intercept.answer import Answer
from refcache.intercept.exchange import Exchange
from refcache.intercept.request import FetchRequest, UnusualError
from refcache.intercept.room import require_room_to_keep
from refcache.store.mirrors import job_packs
from refcache.store.mirrors.health import packs as packs_of
from refcache.store.mirrors.shallow_copy import MOST_COMMITS, Fetched
from refcache.store.room import has_room_to_keep

# Most names are of this form, which is much quicker to check than git's whole rule.
_PLAIN_NAME = re.compile(r"refs(?:/[\w-]+(?:\.(?!lock)[\w-]+)*)+", re.ASCII)


def is_worth_keeping(request: FetchRequest) -> bool:
    """Whether to store this request's pack in the cache.

    A filtered pack lacks files, and too few jobs use `--shallow-since` or `--shallow-exclude`.
    """
    return not request.filter and bool(request.depth or not request.cuts_history)


def keep_whole(exchange: Exchange, answer: Answer) -> None:
    """Keep the server's own answer, which we have passed on to git."""
    if answer.pack.among(answer.wants) != set(answer.wants):
        raise UnusualError("The server's pack lacks what was asked for.")
    if exchange.request.depth:
        require_room_to_keep(exchange.store, _size_of([answer.pack.pack]))
        exchange.holdings.copy.add(answer.pack, _fetched(exchange, answer), None)
        _compact(exchange)
    elif answer.boundary:
        raise UnusualError("The server's own repository is shallow.")
    else:
        download = _download(exchange, answer, [answer.pack.pack])
        job_packs.keep_whole(exchange.holdings.mirror, download)


def keep_new(exchange: Exchange, answer: Answer, received: PackIndex | None) -> None:
    """Keep what is new in our own answer. `received` is the pack that the server sent for it."""
    holdings = exchange.holdings
    if exchange.request.depth:
        holdings.copy.add(answer.pack, _fetched(exchange, answer), partial(_pack_to_keep, exchange))
        _compact(exchange)
    else:
        received = _new_to_the_mirror(exchange, answer) if holdings.uses_copy else received
        download = _download(exchange, answer, [received.pack] if received else [])
        job_packs.keep_new(holdings.mirror, download, holdings.generation)


def _size_of(packs: Iterable[Path]) -> int:
    return sum(file.stat().st_size for pack in packs for file in with_index(pack))


def _pack_to_keep(exchange: Exchange, object_ids: Iterable[str]) -> PackIndex:
    scratch, object_ids = exchange.holdings.scratch, list(object_ids)
    require_room_to_keep(exchange.store, scratch.stored_size(object_ids))
    return scratch.pack_objects(object_ids)


def _new_to_the_mirror(exchange: Exchange, answer: Answer) -> PackIndex:
    """A pack of what the mirror lacks, for an answer that came partly from the shallow copy."""
    lacking = {*answer.pack.object_ids(), *(answer.history.pack.object_ids() if answer.history else ())}
    for pack in packs_of(exchange.holdings.mirror.path):
        lacking.difference_update(PackIndex(pack, exchange.request.id_length).object_ids())
    return _pack_to_keep(exchange, lacking)


def _compact(exchange: Exchange) -> None:
    copy, scratch = exchange.holdings.copy, exchange.holdings.scratch
    if copy.is_overgrown() and has_room_to_keep(exchange.store, copy.size_of(copy.contents().packs)):
        copy.compact(scratch.packs, scratch.pack_commits)


def _fetched(exchange: Exchange, answer: Answer) -> Fetched:
    boundary = sorted(commit for commit in set(answer.boundary) if commit in answer.pack)
    if len(answer.wants) + len(boundary) > MOST_COMMITS:
        raise UnusualError("The request names too many commits for a shallow copy.")
    # A container could name a file as shallow. The server would then hang up on our later requests.
    found = {} if exchange.host else exchange.holdings.scratch.look_up(boundary)
    if any(one.type != "commit" for one in found.values()):
        raise UnusualError("The server's list of shallow commits is wrong.")
    return Fetched(tuple(sorted(answer.wants)), tuple(boundary))


def _download(exchange: Exchange, answer: Answer, packs: list[Path]) -> job_packs.Download:
    """Describe the packs and refs to add to the mirror.

    Objects are verified by their hashes. Refs from a container can't be verified, so they are stored under
    separate names.
    """
    listing, is_trusted = exchange.listing, bool(exchange.host)
    wants, refs = set(answer.wants), Refs({}, {})
    held = answer.among(set(listing.refs.targets.values()))
    for name, target in listing.refs.targets.items():
        is_followed = name.startswith((HEADS, TAGS))
        was_fetched = target in held if is_followed else target in wants
        if was_fetched and _is_ref(name):
            ours = name if is_followed else Wanted(name).kept_as
            ours = ours if is_trusted else REPORTED + name.removeprefix("refs/")
            refs.targets[ours] = target
            if is_trusted and name in listing.refs.peeled:
                refs.peeled[ours] = listing.refs.peeled[name]
    unnamed = wants.difference(refs.targets.values())
    refs.targets.update((Wanted(commit=one).kept_as, one) for one in unnamed)
    if not is_trusted:
        ends = exchange.holdings.scratch.look_up(f"{target}^{{}}" for target in refs.targets.values())
        for name, target in refs.targets.items():
            if (end := ends[f"{target}^{{}}"].object_id) != target:
                refs.peeled[name] = end

    def is_gone(name: str) -> bool:
        if name.startswith(REPORTED):
            return listing.lacks(name.replace(REPORTED, "refs/", 1))
        return is_trusted and not name.startswith(OURS) and listing.lacks(name)

    is_complete = (
        listing.covers(HEADS) and listing.covers(TAGS) and refs.followed() == listing.refs.followed()
    )
    refs = refs._replace(head=listing.refs.head if listing.refs.head in refs.targets else "")
    return job_packs.Download(
        packs,
        refs,
        is_gone,
        is_trusted and is_complete,
        exchange.request.id_length == 64,
        lambda ref_bytes: require_room_to_keep(exchange.store, _size_of(packs) + ref_bytes),
    )


def _is_ref(name: str) -> bool:
    if len(name) < 1000 and _PLAIN_NAME.fullmatch(name):
        return True
    try:
        return Wanted.parse(name).ref.startswith("refs/")
    except InputError:
        return False
