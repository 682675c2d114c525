"""Brings a mirror up to date with as few requests to the remote as possible."""

from __future__ import annotations

import time
from contextlib import nullcontext, suppress

from refcache.base.errors import BusyError, Failure, GitError, InputError, RefcacheError
from refcache.base.events import CacheUse
from refcache.base.lean_typing import NamedTuple
from refcache.base.old_python import StrEnum
from refcache.base.units import format_time, parse_time
from refcache.git.http_trace import HttpTrace
from refcache.git.prefix_listing import list_by_prefix
from refcache.git.ref_changes import MOST_LOOSE_REFS
from refcache.git.refs import HEADS, OURS, Refs, Resolved, Wanted, is_commit_id, unknown_commit, unknown_ref
from refcache.git.remote import fetch_wanted, peel
from refcache.git.runner import Patience
from refcache.store import stale
from refcache.store.activity import running
from refcache.store.mirrors import branch_fetch
from refcache.store.mirrors.build import create
from refcache.store.mirrors.download import download, download_listed
from refcache.store.mirrors.mirror import Mirror
from refcache.store.room import has_room_for_optional

_BRANCHES_AND_TAGS = ("+refs/heads/*:refs/heads/*", "+refs/tags/*:refs/tags/*")
_HEAD_PROBE = f"{OURS}HEAD"


class Refresh(StrEnum):
    ALWAYS = "always"
    IF_MISSING = "if-missing"
    NEVER = "never"


class Served(NamedTuple):
    refs: Refs
    resolved: Resolved
    use: CacheUse
    asked_remote: bool
    is_stale: bool = False  # the remote was asked, and failed


def serve(mirror: Mirror, cached: Refs | None, wanted: Wanted, refresh: Refresh, stale_ok: bool) -> Served:
    """Make sure that the mirror has what is wanted. `cached` is its refs, or None if there is no mirror.

    With `stale_ok`, the job has asked to be served from the cache during an outage, however old the mirror
    is.
    """
    if refresh is not Refresh.ALWAYS and (served := _serve_offline(mirror, cached, wanted)):
        return served
    if refresh is Refresh.NEVER:
        what = wanted.commit or wanted.ref or "the default branch"
        raise RefcacheError(
            f"The cache doesn't have {what} of {mirror.url}, and refresh is 'never'.", "Warm it first."
        )
    age = _stale_age(mirror, wanted) if cached else None
    trace = _new_trace(mirror)
    if (stale_ok or age is not None) and cached and _could_serve(mirror, cached, wanted):
        mirror.set_patience(Patience.BRIEF)
    try:
        refs, use = update(mirror, cached, wanted, trace)
    except GitError as error:
        is_down = error.failure is Failure.NETWORK
        if age is not None and stale.is_covered(trace, is_network_fault=is_down):
            notice = stale.stale_notice(age)
        elif stale_ok and is_down:
            notice = "Serving from the cache, which may be out of date."
        else:
            raise
        if not (served := _serve_offline(mirror, cached, wanted)):
            raise
        mirror.git.work.warn(f"{error.message} {notice}")
        return served._replace(is_stale=True)
    resolved = refs.resolve(wanted, mirror.url.text)
    if not (commit := mirror.held_commit(refs, resolved.commit) or peel(mirror.git, resolved.commit)):
        raise unknown_commit(resolved.commit, mirror.url.text)
    return Served(refs, resolved._replace(commit=commit), use, asked_remote=True)


def _new_trace(mirror: Mirror) -> HttpTrace:
    return HttpTrace(has_client_certificate=mirror.git.machine.has_client_certificate)


def _stale_age(mirror: Mirror, wanted: Wanted) -> float | None:
    """How old an answer from the mirror would be. None if the setting doesn't allow one."""
    age = stale.usable_age(mirror.store, mirror.url)
    if age is None or wanted.commit:
        return age
    # Plain git may have reached the remote since, but it updates only the refs that it asks for. So use our
    # last full fetch.
    age = max(age, time.time() - (parse_time(mirror.record().get("last_fetched")) or 0))
    return age if age <= (mirror.store.settings.stale_if_error or 0) else None


def _could_serve(mirror: Mirror, refs: Refs, wanted: Wanted) -> bool:
    with suppress(InputError):
        return bool(mirror.held_commit(refs, refs.resolve(wanted, mirror.url.text).commit))
    return False


def _serve_offline(mirror: Mirror, refs: Refs | None, wanted: Wanted) -> Served | None:
    if refs is None:
        return None
    try:
        resolved = refs.resolve(wanted, mirror.url.text)
    except InputError:
        return None
    commit = mirror.held_commit(refs, resolved.commit) or _hold_on_to(mirror, resolved.commit)
    return Served(refs, resolved._replace(commit=commit), CacheUse.HIT, False) if commit else None


def _hold_on_to(mirror: Mirror, object_id: str) -> str:
    """Put a ref on a commit that the mirror still has, though no ref leads to it any more."""
    if not peel(mirror.git, object_id):
        return ""
    # Only maintenance could drop the commit. If any other writer is busy, skip the ref instead of waiting.
    busy = any(other.key == mirror.key and other.action != "maintain" for other in running(mirror.store))
    with nullcontext() if busy else mirror.writing("keep a commit"), suppress(GitError):
        commit = peel(mirror.git, object_id)
        mirror.git.run("rev-list", "--objects", "--quiet", object_id, "--not", "--all")
        if not busy:
            mirror.git.run("update-ref", Wanted(commit=commit).kept_as, commit)
        return commit
    return ""


def update(
    mirror: Mirror, cached: Refs | None, wanted: Wanted | None, trace: HttpTrace | None = None
) -> tuple[Refs, CacheUse]:
    """Make or refresh the mirror. With `wanted`, also fetch that if no branch or tag brings it."""
    trace = trace or _new_trace(mirror)
    traced = Mirror(mirror.store, mirror.url, mirror.git._replace(http_trace=trace), mirror.path)
    result = None
    try:
        result = _update(traced, cached, wanted)
    finally:
        mirror.path = traced.path
        stale.note_answer(mirror.store, mirror.url, trace, succeeded=result is not None)
    return result


def _update(mirror: Mirror, cached: Refs | None, wanted: Wanted | None) -> tuple[Refs, CacheUse]:
    if cached is None:
        with mirror.writing("clone"):
            if not mirror.exists():
                create(mirror)
                return _fetch_the_rest(mirror, mirror.refs(), wanted), CacheUse.MISS
        cached = mirror.refs()
    elif wanted and wanted.commit and _looks_new(mirror, cached, wanted):
        # The commit is new, so fetch without listing the refs first. If the lock is taken, another job may be
        # fetching it.
        with suppress(BusyError), mirror.writing("fetch", timeout=0):
            refs = _fetch_what_is_new(mirror, cached, wanted)
            branch_fetch.note_what_moved(mirror, cached, refs, wanted)
            return refs, CacheUse.HIT if refs == cached else CacheUse.UPDATED
    listing = _list_refs(mirror, wanted)
    if _is_current(mirror, cached, listing, wanted):
        return cached, CacheUse.HIT
    with mirror.writing("fetch"):
        if _is_current(mirror, cached := mirror.refs(), listing, wanted):
            return cached, CacheUse.HIT
        return _fetch(mirror, cached, wanted, listing), CacheUse.UPDATED


def _looks_new(mirror: Mirror, cached: Refs, wanted: Wanted) -> bool:
    # A job for a branch wants its tip or something newer, so comparing with the tip is enough.
    if tip := cached.targets.get(wanted.as_branch):
        return tip != wanted.commit
    return not mirror.held_commit(cached, wanted.commit)


def _fetch_what_is_new(mirror: Mirror, cached: Refs, wanted: Wanted) -> Refs:
    if not branch_fetch.is_promising(mirror, cached, wanted):
        return _fetch(
            mirror, cached, wanted, None if _may_skip_listing(mirror) else _list_refs(mirror, wanted)
        )
    listing = branch_fetch.fetch_while_listing(mirror, wanted)
    if not _is_current(mirror, refs := mirror.refs(checked=False), listing, wanted):
        return _fetch(mirror, refs, wanted, listing)
    _note_fetch(mirror)
    return refs


def _may_skip_listing(mirror: Mirror) -> bool:
    """Whether it is safe to fetch without listing first.

    We then can't tell how many refs will come, and git makes a file for each.
    """
    return not mirror.record().get("lacks_refs") and has_room_for_optional(mirror.store, 0)


def _list_refs(mirror: Mirror, wanted: Wanted | None) -> Refs:
    listing = list_by_prefix(mirror.git, wanted.ref if wanted and wanted.on_demand else "")
    if wanted and wanted.on_demand and not wanted.commit and wanted.ref not in listing.targets:
        raise unknown_ref(wanted, mirror.url.text)
    return listing


def _is_current(mirror: Mirror, cached: Refs, listing: Refs, wanted: Wanted | None) -> bool:
    if cached.followed() != listing.followed() or cached.head != listing.head:
        return False
    if wanted is None:
        return True
    if wanted.on_demand and not wanted.commit:
        return cached.targets.get(wanted.kept_as) == listing.targets[wanted.ref]
    return bool(mirror.held_commit(cached, cached.resolve(wanted, mirror.url.text).commit))


def _fetch(mirror: Mirror, cached: Refs, wanted: Wanted | None, listing: Refs | None) -> Refs:
    # Without a listing, also fetch HEAD, to learn the default branch. The `*` keeps the fetch from failing if
    # there is none.
    refspecs = [*_BRANCHES_AND_TAGS, *([] if listing else [f"+HEAD*:{_HEAD_PROBE}*"])]
    if listing and _count_new(cached, listing) > MOST_LOOSE_REFS:
        download_listed(mirror, listing, *refspecs)
        refspecs = []
    if wanted and wanted.on_demand:
        kept_as = wanted.kept_as
        fetch_wanted(mirror.git, wanted, lambda source: download(mirror, *refspecs, f"+{source}:{kept_as}"))
    elif refspecs:
        download(mirror, *refspecs)
    refs = mirror.refs(checked=False)  # the fetch has just checked them
    probed = refs.targets.pop(_HEAD_PROBE, None)
    if probed and (mirror.path / "reftable").exists():
        mirror.git.run("update-ref", "-d", _HEAD_PROBE)
    (mirror.path / _HEAD_PROBE).unlink(missing_ok=True)
    if listing is None and _count_new(cached, refs) > MOST_LOOSE_REFS:
        mirror.git.run("pack-refs", "--all")
    if listing is None and not _shows_same_default(refs, probed):
        listing = list_by_prefix(mirror.git)
    if listing and listing.head != refs.head:
        _set_head(mirror, listing.head)
        refs = mirror.refs()
    refs = _fetch_the_rest(mirror, refs, wanted)
    _note_fetch(mirror)
    return refs


def _count_new(old: Refs, new: Refs) -> int:
    return len(new.followed().items() - old.targets.items())


def _note_fetch(mirror: Mirror) -> None:
    mirror.merge_packs_if_too_many()
    mirror.note(last_fetched=format_time(time.time()), lacks_refs=None)


def _shows_same_default(refs: Refs, remote_head: str | None) -> bool:
    """Whether the default branch is surely unchanged.

    A fetch shows only HEAD's commit, so exactly one branch must be at it.
    """
    there = [
        name for name, target in refs.targets.items() if target == remote_head and name.startswith(HEADS)
    ]
    return there == [refs.head]


def _set_head(mirror: Mirror, head: str) -> None:
    if is_commit_id(head):
        download(mirror, f"+{head}:{Wanted(commit=head).kept_as}")
        mirror.git.run("update-ref", "--no-deref", "HEAD", head)
    else:
        mirror.git.run("symbolic-ref", "HEAD", head or f"{HEADS}refcache/no-default-branch")


def _fetch_the_rest(mirror: Mirror, refs: Refs, wanted: Wanted | None) -> Refs:
    """Fetch a commit or ref that is on no branch or tag, and keep it under a ref of ours."""
    if wanted is None:
        return refs
    if wanted.commit:
        missing = not mirror.held_commit(refs, refs.resolve(wanted, mirror.url.text).commit)
    else:
        missing = wanted.on_demand and wanted.kept_as not in refs.targets
    if not missing:
        return refs
    # If a branch was named, it has been fetched already and didn't bring the commit. So ask for the commit
    # alone.
    extra = wanted if wanted.on_demand else Wanted(commit=wanted.commit)
    fetch_wanted(mirror.git, extra, lambda source: download(mirror, f"+{source}:{extra.kept_as}"))
    mirror.note()
    return mirror.refs()
