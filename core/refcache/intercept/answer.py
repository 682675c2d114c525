"""Our answer to a fetch. It is whole and checked before its first byte is sent: we can't take it back."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator

from refcache.base.lean_typing import NamedTuple
from refcache.git.pack_index import PackIndex
from refcache.intercept.exchange import Exchange
from refcache.intercept.job_repository import JobRepository
from refcache.intercept.listing import Listing
from refcache.intercept.packets import DELIMITER, FLUSH, LARGEST_PAYLOAD, packet
from refcache.intercept.request import FetchRequest
from refcache.intercept.scratch import Scratch

_SMALLEST_DELIVERY = 200_000  # git indexes less in the time that our questions take
_STEP = LARGEST_PAYLOAD - 1


class Answer(NamedTuple):
    pack: PackIndex  # with all that the job would get in an empty repository
    wants: list[str]
    boundary: list[str]  # the commits whose parents are left out
    wanted_refs: dict[str, str]


def tags_to_follow(
    scratch: Scratch, request: FetchRequest, listing: Listing, received: PackIndex | None
) -> dict[str, str]:
    """The server's annotated tags with what they lead to, as far as it has shown them."""
    if not request.has("include-tag"):
        return {}
    if listing.has_all_tags or not received:
        return listing.annotated_tags()
    tags = [one for one, found in scratch.look_up(received.object_ids()).items() if found.type == "tag"]
    peeled = scratch.look_up(f"{tag}^{{}}" for tag in tags)
    return listing.annotated_tags() | {name.partition("^")[0]: end.object_id for name, end in peeled.items()}


def build_answer(
    scratch: Scratch, request: FetchRequest, refs: dict[str, str], tags: dict[str, str], cuts: Iterable[str]
) -> Answer:
    """`refs` has those that are wanted by name. `cuts` may name commits that the history doesn't meet."""
    scratch.cut_history_at(cuts := list(dict.fromkeys(cuts)))
    wants = request.wanted(refs)
    pack = scratch.pack_answer(wants, tags, request.filter, offsets=request.has("ofs-delta"))
    boundary = [commit for commit in cuts if commit in pack]
    return Answer(pack, wants, boundary, {name: refs[name] for name in request.values("want-ref")})


def send_answer(exchange: Exchange, answer: Answer, remarks: bytes) -> None:
    """All but the end of the response, which only some versions of git have."""
    git, request, pack = exchange.git, exchange.request, answer.pack.pack
    stand_in, size = b"", pack.stat().st_size
    is_large = size >= _SMALLEST_DELIVERY and not request.filter
    if is_large and exchange.host and (repository := JobRepository.open(exchange.host.git_dir)):
        stand_in = repository.deliver(pack, answer.wants[0])
    elif is_large and exchange.deliver:
        one_object = exchange.holdings.scratch.pack_objects(answer.wants[:1]).pack.read_bytes()
        stand_in = one_object if exchange.deliver(pack, answer.wants[0]) else b""
    remarks += b"" if request.has("no-progress") else b"Served from this machine's refcache.\n"
    with open(pack, "rb", buffering=0) as file:
        git.send(_sections(request, answer) + (packet(b"\2" + remarks) if remarks else b""))
        for chunk in _in_steps(stand_in) if stand_in else iter(lambda: file.read(_STEP), b""):
            git.send(packet(b"\1" + chunk))
    git.send(FLUSH)
    exchange.report.has_succeeded, exchange.report.served_bytes = True, size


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
