"""Our answer to a fetch. We build and check all of it first, since we can't take back what git has read."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from refcache.base.events import Work
from refcache.base.lean_typing import NamedTuple
from refcache.base.parallel import run_both
from refcache.git.pack_index import PackIndex, with_index
from refcache.intercept.exchange import Exchange
from refcache.intercept.history_pack import History
from refcache.intercept.listing import Listing
from refcache.intercept.packets import DELIMITER, FLUSH, LARGEST_PAYLOAD, packet
from refcache.intercept.request import FetchRequest
from refcache.intercept.scratch import Scratch

# Git indexes a smaller pack faster than we can put it into the job's repository.
_SMALLEST_DELIVERY = 200_000
_FREED_AT_ONCE = 1 << 18
_STEP = LARGEST_PAYLOAD - 1  # a packet's first byte is its band


class Answer(NamedTuple):
    pack: PackIndex  # every object that a server would send to an empty repository
    wants: list[str]
    boundary: list[str]  # the commits whose parents are left out
    wanted_refs: dict[str, str]
    history: History | None = None  # already in the job's repository, so `pack` leaves it out

    def among(self, object_ids: Collection[str]) -> set[str]:
        """Those of these objects that the job gets."""
        return self.pack.among(object_ids) | (self.history.pack.among(object_ids) if self.history else set())


def tags_to_follow(
    scratch: Scratch, request: FetchRequest, listing: Listing, received: PackIndex | None
) -> dict[str, str]:
    """The annotated tags that the server has shown us, each with the object that it points to."""
    if not request.has("include-tag"):
        return {}
    if request.unshallows:  # the server sends no tags for commits that the job already has
        listed = listing.annotated_tags()
        return {tag: listed[tag] for tag in scratch.look_up(listed)}
    # At depth 1, nearly every tag to send points to a wanted commit. `build_answer` looks for the others.
    listed = listing.annotated_tags(listing.peel(request.wanted_in(listing)) if request.depth == 1 else None)
    if listing.has_all_tags or not received:
        return listed
    tags = [one for one, found in scratch.look_up(received.object_ids()).items() if found.type == "tag"]
    peeled = scratch.look_up(f"{tag}^{{}}" for tag in tags)
    return listed | {name.partition("^")[0]: end.object_id for name, end in peeled.items()}


def build_answer(
    exchange: Exchange, refs: dict[str, str], tags: dict[str, str], cuts: Iterable[str]
) -> Answer:
    """Pack the objects that the job wants.

    `refs` resolves the refs that git wants by name. `cuts` lists the shallow commits, and may include commits
    that are not in the answer.
    """
    scratch, request, listing = exchange.holdings.scratch, exchange.request, exchange.listing
    cuts = list(dict.fromkeys(cuts))
    scratch.cut_history_at(cuts)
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
    """Put the history pack into the job's repository, and answer with the rest. None if it can't go there."""
    scratch, wants = exchange.holdings.scratch, exchange.request.wanted(refs)
    ends = history.pack.among(tags.values())
    followed = [tag for tag, end in tags.items() if end in ends]
    # Copying the history and packing the rest take about as long as each other, so they run together.
    is_delivered, rest = run_both(
        lambda _: bool(_deliver(exchange, history.pack.pack, history.tip)),
        lambda _: scratch.pack_answer([*wants, *followed, f"^{history.tip}"], tags, "", offsets=True),
        Work(),
    )
    if not is_delivered:
        return None
    if not rest.count:
        rest = scratch.pack_objects([history.tip])  # an empty pack would stay in a clone for ever
    return Answer(
        rest, wants, [], {name: refs[name] for name in exchange.request.values("want-ref")}, history
    )


def _deliver(exchange: Exchange, pack: Path, wanted: str) -> bytes:
    """Put a pack and its index straight into the job's repository.

    Git still expects a pack from us, so this returns a tiny one of just `wanted`. It is empty on failure.
    """
    if exchange.holdings.job:
        return exchange.holdings.job.deliver(pack, wanted)
    if exchange.deliver:
        one_object = exchange.holdings.scratch.pack_objects([wanted]).pack.read_bytes()
        return one_object if exchange.deliver(pack, wanted) else b""
    return b""


def send_answer(exchange: Exchange, answer: Answer, remarks: bytes) -> None:
    """Sends all but the response-end packet. The helper sends that, in the versions of git that have one."""
    git, request, pack = exchange.git, exchange.request, answer.pack.pack
    size = pack.stat().st_size
    # A container is offered one pack at most.
    may_deliver = size >= _SMALLEST_DELIVERY and not request.filter and (exchange.host or not answer.history)
    tiny_pack = _deliver(exchange, pack, answer.wants[0]) if may_deliver else b""
    if answer.history:
        size += answer.history.pack.pack.stat().st_size
    if not request.has("no-progress"):
        remarks += b"Served from this machine's refcache.\n"
    git.send(_sections(request, answer) + (packet(b"\2" + remarks) if remarks else b""))
    chunks = _in_steps(tiny_pack) if tiny_pack else _consume(pack)
    for chunk in chunks:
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
