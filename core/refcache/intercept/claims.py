"""Adding what the cache holds to the job's request, as `have` and `shallow` lines."""

from __future__ import annotations

from refcache.base.lean_typing import NamedTuple
from refcache.git.refs import HEADS, OURS, REPORTED, TAGS
from refcache.intercept.exchange import Exchange
from refcache.intercept.request import FetchRequest

# For a request with a depth, the server reads the files of each commit that we name.
_TIPS_FOR_A_DEPTH, _TIPS_FOR_HISTORY = 8, 256
# Past http.postBuffer, a megabyte, git sends a request in chunks, and one more request before it.
_MOST_WANTS = 5000


class Claims(NamedTuple):
    request: FetchRequest  # the job's, with our lines
    has_all: bool  # whether we hold each object that it wants


def add_claims(exchange: Exchange) -> Claims | None:
    """None if we hold nothing that is of use to this request."""
    request, listing, holdings = exchange.request, exchange.listing, exchange.holdings
    wants = request.wanted_in(listing)
    commits = listing.peel(wants)
    peeled = listing.annotated_tags(commits if request.depth == 1 else None)
    follows_tags = request.has("include-tag")
    tags = {
        tag: end for tag, end in peeled.items() if follows_tags and (request.depth != 1 or end in commits)
    }
    # The server sends a tag along only with its commit. If it listed no tags, we claim just the files.
    is_blind = follows_tags and request.depth == 1 and not listing.has_all_tags
    trees = [f"{want}^{{tree}}" for want in wants] if is_blind else []
    held = holdings.scratch.look_up(
        [*wants, *commits, *tags, *tags.values(), *trees, *request.values("have")]
    )
    has_all = all(want in held for want in wants)
    if not has_all and request.filter not in ("", "blob:none"):
        return None  # we couldn't tell what the filter left out from what we lack
    if request.fills_in and not (has_all and all(held[want].type in ("blob", "tree") for want in wants)):
        return None
    if trees and all(tree in held for tree in trees):
        return Claims(_with_lines(exchange, wants, [held[tree].object_id for tree in trees], []), has_all)
    if not has_all and _would_deepen_wrongly(exchange, wants):
        files = holdings.scratch.trees_of(
            holdings.contents.tips, holdings.contents.shallow, _TIPS_FOR_HISTORY
        )
        return Claims(_with_lines(exchange, wants, files, []), has_all)
    # If it has listed them, we name each new tag on a commit of ours.
    new_tags = {tag: end for tag, end in tags.items() if tag not in held and end in held}
    if new_tags and request.cuts_history and not request.depth:
        return None  # they would move the cut, and we couldn't put it back
    haves = [one for one in (*wants, *commits, *new_tags.values(), *request.values("have")) if one in held]
    if not has_all:
        # Oldest first: git's server passes over a commit once it was told of its child, shallow or not.
        haves += [*reversed(holdings.contents.tips), *_mirror_tips(exchange, set(wants))]
    shallow = list(holdings.contents.shallow) if request.depth else []
    if request.unshallows and (beyond := [one for one in request.values("shallow") if one not in held]):
        # The job has commits that the mirror lacks, and a server wouldn't send it those again.
        holdings.open_copy()
        in_copy = holdings.scratch.look_up(
            one for one in (*beyond, *request.values("have")) if one not in held
        )
        if not all(one in in_copy for one in beyond):
            return None
        wants = [want for want in wants if want not in beyond or want in request.values("want")]
        haves, shallow = (
            [*haves, *reversed(in_copy)],
            [one for one in holdings.contents.shallow if one in in_copy],
        )
    return Claims(_with_lines(exchange, [*wants, *new_tags], haves, shallow), has_all) if haves else None


def _would_deepen_wrongly(exchange: Exchange, wants: list[str]) -> bool:
    """JGit leaves out a wanted commit behind a shallow one of ours, unless their dates are in order.

    So it is told only of our files, and sends the commits again, which are small.
    """
    may_deepen = (exchange.request.depth or 0) > 1 and bool(exchange.holdings.contents.shallow)
    return may_deepen and len(wants) > 1 and b"agent=JGit" in exchange.server.capabilities


def _with_lines(exchange: Exchange, wants: list[str], haves: list[str], shallow: list[str]) -> FetchRequest:
    request, listing = exchange.request, exchange.listing
    by_name = {listing.refs.targets[name] for name in request.values("want-ref")}.difference(
        request.values("want")
    )
    wants = [want for want in dict.fromkeys(wants) if want not in by_name]
    # The server works out where history is cut from the wants, so then it needs them all.
    if len(wants) > _MOST_WANTS and not request.cuts_history:
        # By listing them, the server has allowed them.
        spared = set(haves).intersection(listing.refs.targets.values())
        wants = wants[:1] + [want for want in wants[1:] if want not in spared]
        if set(haves).issuperset([*wants, *by_name]):
            haves = [*wants, *by_name, *listing.peel([*wants, *by_name])]  # so it has nothing to send
    # For the rest of a shallow repository's history we name only what we hold, and hand over all.
    request = request.without("have", "shallow") if request.unshallows else request
    flags = ("thin-pack", "ofs-delta", "no-progress")
    return request.without("want", "done", "sideband-all", *flags).adding(
        (
            *flags,
            *(f"shallow {commit}" for commit in shallow),
            *(f"want {want}" for want in wants),
            *(f"have {have}" for have in dict.fromkeys(haves)),
            "done",
        )
    )


def _mirror_tips(exchange: Exchange, wants: set[str]) -> list[str]:
    """Where the wanted refs were before, and the latest commits."""
    if not exchange.holdings.uses_mirror:
        return []
    is_cut, listed = exchange.request.cuts_history, exchange.listing.refs_at(wants).targets
    names = [name for name, target in listed.items() if target in wants and name.startswith(HEADS)]
    # Sorting all the refs of a large repository takes longer than a shallow fetch.
    refs = (
        _latest_first(exchange, names[:_TIPS_FOR_A_DEPTH])
        if is_cut and names and exchange.listing.is_large
        else []
    )
    refs = refs or _latest_first(exchange, [HEADS, OURS] if is_cut else [HEADS, OURS, TAGS])
    moved = [
        old
        for old, name in refs
        if listed.get(name.replace(REPORTED, "refs/", 1)) in wants and old not in wants
    ]
    latest = list(dict.fromkeys(target for target, _ in refs))
    return [*moved[:_TIPS_FOR_HISTORY], *latest[: _TIPS_FOR_A_DEPTH if is_cut else _TIPS_FOR_HISTORY]]


def _latest_first(exchange: Exchange, patterns: list[str]) -> list[list[str]]:
    """The target and the name of each of the mirror's refs that match."""
    options = ("--sort=-creatordate", "--format=%(objectname) %(refname)")
    lines = exchange.holdings.mirror.git.run("for-each-ref", *options, *patterns)
    return [line.split(" ", 1) for line in lines.split("\n") if line]
