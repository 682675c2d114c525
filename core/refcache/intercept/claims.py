"""Adds `have` and `shallow` lines to the job's request, so that the server skips what is cached."""

from __future__ import annotations

from refcache.base.lean_typing import NamedTuple
from refcache.git.refs import HEADS, OURS, REPORTED, TAGS
from refcache.intercept.exchange import Exchange
from refcache.intercept.request import FetchRequest

# How many commits we name. With a depth we name few, because the server then reads the files of each.
_TIPS_FOR_A_DEPTH, _TIPS_FOR_HISTORY = 8, 256
# Git sends a request over http.postBuffer, a megabyte, in chunks, and makes an extra request first.
_MOST_WANTS = 5000


class Claims(NamedTuple):
    request: FetchRequest  # the job's request, with our lines added
    has_all: bool  # whether the cache has every object that the job wants


def add_claims(exchange: Exchange) -> Claims | None:
    """Build the request with our lines added. Returns None if nothing in the cache helps this request."""
    request, listing, holdings = exchange.request, exchange.listing, exchange.holdings
    wants = request.wanted_in(listing)
    commits = listing.peel(wants)
    peeled = listing.annotated_tags(commits if request.depth == 1 else None)
    follows_tags = request.has("include-tag")
    tags = {
        tag: end for tag, end in peeled.items() if follows_tags and (request.depth != 1 or end in commits)
    }
    # The server sends a tag only together with its commit. If it has not listed its tags, we can't add them
    # ourselves. So we claim only the files, and let it send the commit again.
    tags_are_unknown = follows_tags and request.depth == 1 and not listing.has_all_tags
    trees = [f"{want}^{{tree}}" for want in wants] if tags_are_unknown else []
    held = holdings.scratch.look_up(
        [*wants, *commits, *tags, *tags.values(), *trees, *request.values("have")]
    )
    has_all = all(want in held for want in wants)
    if not has_all and request.filter not in ("", "blob:none"):
        return None  # We couldn't tell objects that the filter left out from objects that the cache lacks.
    if request.fills_in and not (has_all and all(held[want].type in ("blob", "tree") for want in wants)):
        return None
    if trees and all(tree in held for tree in trees):
        return Claims(_with_lines(exchange, wants, [held[tree].object_id for tree in trees], []), has_all)
    if not has_all and _would_deepen_wrongly(exchange, wants):
        files = holdings.scratch.trees_of(
            holdings.contents.tips, holdings.contents.shallow, _TIPS_FOR_HISTORY
        )
        return Claims(_with_lines(exchange, wants, files, []), has_all)
    # The server won't send new tags on commits that we claim, so we ask for those tags by id.
    new_tags = {tag: end for tag, end in tags.items() if tag not in held and end in held}
    if new_tags and request.cuts_history and not request.depth:
        return None  # asking for them would move the shallow boundary, which we can't work out from a date
    haves = [one for one in (*wants, *commits, *new_tags.values(), *request.values("have")) if one in held]
    if not has_all:
        # Oldest first. Git's server ignores a commit after it has been told of a child, even a shallow one.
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
        haves += reversed(in_copy)
        shallow = [one for one in holdings.contents.shallow if one in in_copy]
    if not haves:
        return None
    return Claims(_with_lines(exchange, [*wants, *new_tags], haves, shallow), has_all)


def _would_deepen_wrongly(exchange: Exchange, wants: list[str]) -> bool:
    """Whether the server is JGit, and our `shallow` lines could make it leave out a wanted commit.

    JGit omits a wanted commit behind one of our shallow commits, unless their dates are in order. In that
    case we claim only our trees, and it sends the commits again. They are small.
    """
    may_deepen = (exchange.request.depth or 0) > 1 and bool(exchange.holdings.contents.shallow)
    return may_deepen and len(wants) > 1 and b"agent=JGit" in exchange.server.capabilities


def _with_lines(exchange: Exchange, wants: list[str], haves: list[str], shallow: list[str]) -> FetchRequest:
    request, listing = exchange.request, exchange.listing
    by_name = {listing.refs.targets[name] for name in request.values("want-ref")}.difference(
        request.values("want")
    )
    wants = [want for want in dict.fromkeys(wants) if want not in by_name]
    # Drop the wants that we have, to keep the request small. A shallow request needs them all, because the
    # server works out the shallow boundary from them.
    if len(wants) > _MOST_WANTS and not request.cuts_history:
        # The server has listed these refs on this connection, so the job may read them.
        spared = set(haves).intersection(listing.refs.targets.values())
        wants = wants[:1] + [want for want in wants[1:] if want not in spared]
        if set(haves).issuperset([*wants, *by_name]):
            haves = [*wants, *by_name, *listing.peel([*wants, *by_name])]  # so it has nothing to send
    # For `--unshallow`, we tell the server only what the cache has, and give the job the whole history.
    if request.unshallows:
        request = request.without("have", "shallow")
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
    """The commits of the mirror to claim: where the wanted refs were before, and the newest ones."""
    if not exchange.holdings.uses_mirror:
        return []
    is_cut, listed = exchange.request.cuts_history, exchange.listing.refs_at(wants).targets
    names = [name for name, target in listed.items() if target in wants and name.startswith(HEADS)]
    # Sorting all the refs of a large repository takes longer than a shallow fetch.
    refs = []
    if is_cut and names and exchange.listing.is_large:
        refs = _latest_first(exchange, names[:_TIPS_FOR_A_DEPTH])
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
