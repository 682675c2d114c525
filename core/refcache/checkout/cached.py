"""Filling a workspace from a mirror."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from refcache.checkout.filled import Filled
from refcache.checkout.job import filter_config
from refcache.checkout.refs import cut_history, select_refs
from refcache.checkout.stages.found import Found
from refcache.checkout.stages.inspected import Inspected, inspect
from refcache.checkout.stages.prepared import Objects, prepare
from refcache.checkout.stages.written import Written, move_on, write
from refcache.errors import BusyError, CacheError, GitError, InputError, explain
from refcache.events import CacheUse, Work
from refcache.git.refs import Refs, Wanted
from refcache.mirrors.borrowing import with_mirror
from refcache.mirrors.mirror import Mirror
from refcache.mirrors.packs import copy_objects
from refcache.mirrors.refresh import Refresh, Served, serve
from refcache.parallel import run_both
from refcache.store.borrowers import record_borrower
from refcache.store.ledger import add_counts


def fill_from_cache(found: Found, work: Work) -> Filled:
    """Raises CacheError if the job should go on without the cache."""
    job = found.job
    with as_cache_fault():
        mirror = Mirror(job.store, found.cached_as, found.remote)
        return with_mirror(
            mirror,
            lambda cached, rebuilt: _fill(found.again() if rebuilt else found, mirror, cached, rebuilt, work),
            may_rebuild=job.options.refresh is not Refresh.NEVER,
        )


@contextmanager
def as_cache_fault() -> Iterator[None]:
    """All but the remote's own answers and its absence. A fault of the workspace will show again."""
    try:
        yield
    except (OSError, BusyError) as error:
        raise CacheError(error.message if isinstance(error, BusyError) else explain(error)) from error
    except GitError as error:
        if error.might_pass_otherwise:
            raise CacheError(error.message, error.hint) from error
        raise


def _fill(found: Found, mirror: Mirror, cached: Refs | None, rebuilt: bool, work: Work) -> Filled:
    job, target = found.job, found.target
    served, ahead = _serve(found, mirror, cached, work)
    commit = served.resolved.commit
    if isinstance(ahead, Written):
        written = move_on(ahead, found.git(work), commit)
    else:
        written = _borrow(found, mirror, commit, ahead, work)
    refs = select_refs(
        served.refs, served.resolved, job.depth, job.options.fetch_tags, is_submodule=target.level > 0
    )
    if job.depth:
        cut_history(found.git(work), target.git_dir, {commit, *refs.targets.values()}, job.depth)
    if job.options.dissociate:
        copy_objects(mirror.path, target.git_dir)
    use = CacheUse.MISS if rebuilt else served.use
    kept = (target.wanted.kept_as, Wanted(commit=commit).kept_as)
    mirror.note_use(
        use,
        served.resolved.ref or commit[:12],
        next((name for name in kept if name in served.refs.targets), ""),
        asked_remote=served.asked_remote,
    )
    add_counts(job.store, work, **{use.value: 1})
    return Filled(written, refs, served.resolved, use)


def _serve(
    found: Found, mirror: Mirror, cached: Refs | None, work: Work
) -> tuple[Served, Written | Inspected | None]:
    """Ask the remote, and meanwhile get ready for the commit that it will most likely name."""
    options, wanted = found.job.options, found.target.wanted

    def ask(work: Work) -> Served:
        own = mirror.reporting_to(work)
        served = serve(own, cached, wanted, options.refresh, options.stale_if_error)
        mirror.path = own.path
        return served

    def work_ahead(work: Work) -> Written | Inspected | None:
        if not found.is_empty:
            return inspect(found, mirror.reporting_to(work).git) if cached else None
        # Writing is for an empty directory only, where a wrong guess costs nobody anything.
        guess = _guess(mirror, cached, wanted) if cached and not options.lfs else ""
        return _borrow(found, mirror, guess, None, work) if guess else None

    return run_both(ask, work_ahead, work)


def _guess(mirror: Mirror, cached: Refs, wanted: Wanted) -> str:
    if wanted.commit and (commit := mirror.held_commit(cached, wanted.commit)):
        return commit
    for near in (Wanted(wanted.ref), *([Wanted()] if wanted.commit or wanted.on_demand else [])):
        with suppress(InputError):
            return mirror.held_commit(cached, cached.resolve(near, "").commit)
    return ""


def _borrow(found: Found, mirror: Mirror, commit: str, before: Inspected | None, work: Work) -> Written:
    job, target = found.job, found.target
    record_borrower(job.store, mirror.path.name, target.path, job.path, target.git_dir)
    partial = filter_config(target.usable_filter(job.options.filter))
    prepared = prepare(found, Objects(len(commit) == 64, mirror.path, partial=partial))
    if job.options.lfs:
        from refcache.checkout.lfs import write_with_lfs

        return write_with_lfs(prepared, found.git(work), commit, mirror, before)
    return write(prepared, found.git(work), commit, before)
