"""Filling a workspace from a mirror.

`work_ahead` runs while the remote is being asked, and `complete` afterwards.
"""

from __future__ import annotations

from contextlib import suppress

import refcache.checkout.finish  # noqa: F401 (so that it too loads while the remote is asked)
from refcache.base.errors import InputError
from refcache.base.events import Work
from refcache.checkout.context import filter_config
from refcache.checkout.refs import cut_history, select_refs
from refcache.checkout.stages.found import Found
from refcache.checkout.stages.indexes import count_files
from refcache.checkout.stages.inspected import Inspected, inspect
from refcache.checkout.stages.prepared import Objects, prepare
from refcache.checkout.stages.written import Filled, Written, move_on, write
from refcache.git.refs import Refs, Wanted
from refcache.store.borrowers import record_borrower
from refcache.store.ledger import add_counts
from refcache.store.mirrors.mirror import Mirror
from refcache.store.mirrors.packs import copy_objects
from refcache.store.mirrors.refresh import Served
from refcache.store.mirrors.tip_pack import find_tip_pack, note_whole_write


def work_ahead(found: Found, mirror: Mirror, cached: Refs, work: Work) -> Written | Inspected | None:
    """Do what is safe before the remote has answered.

    An empty folder gets the files of the most likely commit. A reused one is only inspected.
    """
    if not found.is_empty:
        return inspect(found, mirror.git)
    if found.context.options.lfs:
        return None
    # A wrong guess harms nothing in an empty folder, and is corrected later.
    guess = _guess(mirror, cached, found.target.wanted)
    return _borrow(found, mirror, guess, None, work) if guess else None


def complete(
    found: Found, mirror: Mirror, served: Served, ahead: Written | Inspected | None, work: Work
) -> Filled:
    """Finish what `work_ahead` began, now that the commit is known."""
    context, target = found.context, found.target
    commit = served.resolved.commit
    if isinstance(ahead, Written):
        written = move_on(ahead, found.git(work), commit)
    else:
        written = _borrow(found, mirror, commit, ahead, work)
    refs = select_refs(
        served.refs, served.resolved, context.depth, context.options.fetch_tags, is_submodule=target.level > 0
    )
    if context.depth:
        cut_history(found.git(work), target.git_dir, {commit, *refs.targets.values()}, context.depth)
    if context.options.dissociate:
        copy_objects(mirror.path, target.git_dir)
    use = served.use
    kept = (target.wanted.kept_as, Wanted(commit=commit).kept_as)
    mirror.note_use(
        use,
        served.resolved.ref or commit[:12],
        next((name for name in kept if name in served.refs.targets), ""),
        asked_remote=served.asked_remote,
    )
    if written.is_whole and not target.sparse:
        note_whole_write(mirror, commit, count_files(target.git_dir))
    add_counts(context.store, work, **{use.value: 1})
    return Filled(written, refs, served.resolved, use, served.is_stale)


def _guess(mirror: Mirror, cached: Refs, wanted: Wanted) -> str:
    """Guess the job's commit. If the mirror lacks it, use the tip of its branch or of the default branch."""
    if wanted.commit and (commit := mirror.held_commit(cached, wanted.commit)):
        return commit
    nearby = [Wanted(wanted.ref)]
    if wanted.commit or wanted.on_demand:
        nearby.append(Wanted())  # the default branch
    for near in nearby:
        with suppress(InputError):
            return mirror.held_commit(cached, cached.resolve(near, "").commit)
    return ""


def _borrow(found: Found, mirror: Mirror, commit: str, before: Inspected | None, work: Work) -> Written:
    context, target = found.context, found.target
    record_borrower(context.store, mirror.path.name, target.path, context.path, target.git_dir)
    partial = filter_config(target.usable_filter(context.options.filter))
    tip_pack = None if before else find_tip_pack(context.store, mirror.key)
    prepared = prepare(found, Objects(len(commit) == 64, mirror.path, partial=partial, tip_pack=tip_pack))
    if context.options.lfs:
        from refcache.checkout.lfs import write_with_lfs

        return write_with_lfs(prepared, found.git(work), commit, mirror, before)
    return write(prepared, found.git(work), commit, before)
