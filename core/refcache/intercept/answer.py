"""Our answer to a fetch. It is whole and checked before its first byte is sent: we can't take it back."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from refcache.base.lean_typing import NamedTuple
from refcache.git.pack_index import PackIndex, with_index
from refcache.intercept.exchange import Exchange
from refcache.intercept.history_pack import History
from refcache.intercept.listing import Listing
from refcache.intercept.packets import DELIMITER, FLUSH, LARGEST_PAYLOAD, packet
from refcache.intercept.request import FetchRequest
from refcache.intercept.scratch import Scratch

_SMALLEST_DELIVERY = 200_000  # git indexes less in the time that our questions take
_FREED_AT_ONCE = 1 << 18
_STEP = LARGEST_PAYLOAD - 1


class Answer(NamedTuple):
    pack: PackIndex  # with all that the job would get in an empty repository
    wants: list[str]
    boundary: list[str]  # the commits whose parents are left out
    wanted_refs: dict[str, str]
    history: History | None = None  # what `pack` leaves out, since the job's repository has been given it

    def among(self, object_ids: Collection[str]) -> set[str]:
        """Those that the job gets."""
        return self.pack.among(object_ids) | (self.history.pack.among(object_ids) if self.history else set())


def tags_to_follow(
    scratch: Scratch, request: FetchRequest, listing: Listing, received: PackIndex | None
) -> dict[str, str]:
    """The server's annotated tags with what they lead to, as far as it has shown them."""
    if not request.has("include-tag"):
        return {}
    if request.unshallows:  # the server sends none for commits that the job has
        listed = listing.annotated_tags()
        return {tag: listed[tag] for tag in scratch.look_up(listed)}
    # At depth 1 nearly every tag that goes along is on a wanted commit. `build_answer` looks for the others.
    listed = listing.annotated_tags(listing.peel(request.wanted_in(listing)) if request.depth == 1 else None)
    if listing.has_all_tags or not received:
        return listed
    tags = [one for one, found in scratch.look_up(received.object_ids()).items() if found.type == "tag"]
    peeled = scratch.look_up(f"{tag}^{{}}" for tag in tags)
    return listed | {name.partition("^")[0]: end.object_id for name, end in peeled.items()}


def build_answer(
    exchange: Exchange, refs: dict[str, str], tags: dict[str, str], cuts: Iterable[str]
) -> Answer:
    """`refs` has those that are wanted by name. `cuts` may name commits that the history doesn't meet."""
    scratch, request, listing = exchange.holdings.scratch, exchange.request, exchange.listing
    scratch.cut_history_at(cuts := list(dict.fromkeys(cuts)))
    wants = request.wanted(refs)
    pack = scratch.pack_answer(wants, tags, request.filter, offsets=request.has("ofs-delta"))
    if request.depth == 1 and request.has("include-tag"):
        tagged = listing.tagged_among(pack.object_ids())
        if tagged.difference(tags.values()):  # a tag on a file or a tree
            for file in with_index(pack.pack):
                file.unlink()
            tags = tags | listing.annotated_tags(tagged)
            pack = scratch.pack_answer(wants, tags, request.filter, offsets=request.has("ofs-delta"))
    boundary = [commit for commit in cuts if commit in pack]
    return Answer(pack, wants, boundary, {name: refs[name] for name in request.values("want-ref")})


def build_around(
    exchange: Exchange, history: History, refs: dict[str, str], tags: dict[str, str]
) -> Answer | None:
    """Give the job's repository that history. The answer is the rest, or None if the job must read all."""
    scratch, wants = exchange.holdings.scratch, exchange.request.wanted(refs)
    ends = history.pack.among(tags.values())
    followed = [tag for tag, end in tags.items() if end in ends]
    rest = scratch.pack_answer([*wants, *followed, f"^{history.tip}"], tags, "", offsets=True)
    if not _deliver(exchange, history.pack.pack, history.tip):
        return None
    rest = rest if rest.count else scratch.pack_objects([history.tip])  # a clone would keep an empty pack
    return Answer(
        rest, wants, [], {name: refs[name] for name in exchange.request.values("want-ref")}, history
    )


def _deliver(exchange: Exchange, pack: Path, wanted: str) -> bytes:
    """If the job's repository takes the pack with its index, returns one of just `wanted` to send instead."""
    if exchange.holdings.job:
        return exchange.holdings.job.deliver(pack, wanted)
    if exchange.deliver:
        one_object = exchange.holdings.scratch.pack_objects([wanted]).pack.read_bytes()
        return one_object if exchange.deliver(pack, wanted) else b""
    return b""


def send_answer(exchange: Exchange, answer: Answer, remarks: bytes) -> None:
    """All but the end of the response, which only some versions of git have."""
    git, request, pack = exchange.git, exchange.request, answer.pack.pack
    size = pack.stat().st_size
    # A container is offered one pack at most.
    may_deliver = size >= _SMALLEST_DELIVERY and not request.filter and (exchange.host or not answer.history)
    stand_in = _deliver(exchange, pack, answer.wants[0]) if may_deliver else b""
    size += answer.history.pack.pack.stat().st_size if answer.history else 0
    remarks += b"" if request.has("no-progress") else b"Served from this machine's refcache.\n"
    git.send(_sections(request, answer) + (packet(b"\2" + remarks) if remarks else b""))
    for chunk in _in_steps(stand_in) if stand_in else _consume(pack):
        git.send(packet(b"\1" + chunk))
    git.send(FLUSH)
    exchange.report.has_succeeded, exchange.report.served_bytes = True, size


def _consume(pack: Path) -> Iterator[bytes]:
    """Read a pack and free its blocks along the way, since git is writing its own copy meanwhile."""
    with suppress(OSError):
        pack.chmod(0o600)
    with open(pack, "r+b" if os.access(pack, os.W_OK) else "rb", buffering=0) as file:
        freed = 0
        while chunk := file.read(_STEP):
            if file.tell() >= freed + _FREED_AT_ONCE:
                _punch_hole(file.fileno(), freed)
                freed += _FREED_AT_ONCE
            yield chunk


def _punch_hole(descriptor: int, offset: int) -> None:
    """Linux does this on ext4, XFS, btrfs and tmpfs. Elsewhere the blocks stay until the fetch ends."""
    import mmap

    if hasattr(mmap, "MADV_REMOVE"):
        with suppress(OSError), mmap.mmap(descriptor, _FREED_AT_ONCE, offset=offset) as part:
            part.madvise(mmap.MADV_REMOVE)


def _in_steps(data: bytes) -> Iterator[bytes]:
    return (data[at : at + _STEP] for at in range(0, len(data), _STEP))


def _sections(request: FetchRequest, answer: Answer) -> bytes:
    sections = []
    if request.values("have") and not request.has("done"):
        sections.append(["acknowledgments", "ready"])
    if request.unshallows:
        sections.append(["shallow-info", *(f"unshallow {one}" for one in request.values("shallow"))])
    elif request.cuts_history or request.values("deepen"):
        sections.append(["shallow-info", *(f"shallow {one}" for one in answer.boundary)])
    if answer.wanted_refs:
        sections.append(["wanted-refs", *(f"{one} {name}" for name, one in answer.wanted_refs.items())])
    band = b"\1" if request.has("sideband-all") else b""
    return DELIMITER.join(
        b"".join(packet(band + os.fsencode(line) + b"\n") for line in lines)
        for lines in (*sections, ["packfile"])
    )
