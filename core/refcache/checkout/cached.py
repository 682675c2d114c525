"""Filling a workspace from a mirror."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from refcache.checkout.job import Filled, Job, Target, filter_config
from refcache.checkout.refs import cut_history, select_refs
from refcache.errors import BusyError, CacheError, Failure, GitError, InputError, explain
from refcache.events import CacheUse, Work
from refcache.git.refs import Refs, Wanted
from refcache.mirrors.borrowing import with_mirror
from refcache.mirrors.mirror import Mirror
from refcache.mirrors.packs import copy_objects
from refcache.mirrors.refresh import Refresh, Served, serve
from refcache.parallel import run_all
from refcache.store.borrowers import record_borrower
from refcache.store.ledger import add_counts


def fill_from_cache(job: Job, target: Target, work: Work) -> Filled:
    """Raises CacheError if the job should go on without the cache."""
    with _as_cache_fault():
        mirror = Mirror(job.store, target.workspace.url, target.remote_git(job, work))
        return with_mirror(
            mirror,
            lambda cached, rebuilt: _Borrowing(job, target, mirror, work).fill(cached, rebuilt),
            may_rebuild=job.options.refresh is not Refresh.NEVER,
        )


@contextmanager
def _as_cache_fault() -> Iterator[None]:
    """All but the remote's own answers. A fault that is the workspace's will show again without the cache."""
    try:
        yield
    except (OSError, BusyError) as error:
        raise CacheError(error.message if isinstance(error, BusyError) else explain(error)) from error
    except GitError as error:
        if error.failure in (Failure.DISK_FULL, Failure.DAMAGE, Failure.OTHER):
            raise CacheError(error.message) from error
        raise


class _Borrowing:
    def __init__(self, job: Job, target: Target, mirror: Mirror, work: Work) -> None:
        self._job = job
        self._target = target
        self._mirror = mirror
        self._work = work
        self._attached = False
        self._partial = filter_config(target.usable_filter(job.options.filter))
        target.workspace.start_over()

    def fill(self, cached: Refs | None, rebuilt: bool) -> Filled:
        job, mirror, workspace = self._job, self._mirror, self._target.workspace
        served = self._serve(cached)
        self._place(served.resolved.commit, self._work)
        depth = job.depth
        refs = select_refs(served.refs, served.resolved, depth, job.options.fetch_tags)
        if depth:
            tips = {served.resolved.commit, *refs.targets.values()}
            cut_history(self._target.workspace_git(job, self._work), workspace.git_dir, tips, depth)
        if job.options.dissociate:
            copy_objects(mirror.path, workspace.git_dir)
        use = CacheUse.MISS if rebuilt else served.use
        wanted = self._target.wanted
        kept = (wanted.kept_as, Wanted(commit=served.resolved.commit).kept_as)
        mirror.note_use(
            use,
            served.resolved.ref or served.resolved.commit[:12],
            next((name for name in kept if name in served.refs.targets), ""),
            asked_remote=served.asked_remote,
        )
        add_counts(job.store, self._work, **{use.value: 1})
        return Filled(refs, served.resolved, use, mirror.path, self._partial)

    def _serve(self, cached: Refs | None) -> Served:
        """Ask the remote, and meanwhile get ready for the commit that it will most likely name."""
        options = self._job.options

        def ask(work: Work) -> Served:
            mirror = self._mirror.reporting_to(work)
            served = serve(mirror, cached, self._target.wanted, options.refresh, options.stale_if_error)
            self._mirror.path = mirror.path
            return served

        def work_ahead(work: Work) -> None:
            workspace = self._target.workspace
            if not (cached and (guess := self._guess(cached))):
                return
            # Writing is for an empty directory only, where a wrong guess costs nobody anything.
            if workspace.was_empty and not options.lfs:
                self._place(guess, work)
            else:
                workspace.look_ahead(self._mirror.reporting_to(work).git, guess)

        served, _ = run_all([ask, work_ahead], self._work, jobs=2)
        assert served
        return served

    def _guess(self, cached: Refs) -> str:
        wanted = self._target.wanted
        if wanted.commit and (commit := self._mirror.held_commit(cached, wanted.commit)):
            return commit
        for near in (Wanted(wanted.ref), *([Wanted()] if wanted.commit or wanted.on_demand else [])):
            with suppress(InputError):
                return self._mirror.held_commit(cached, cached.resolve(near, "").commit)
        return ""

    def _place(self, commit: str, work: Work) -> None:
        job, target, workspace = self._job, self._target, self._target.workspace
        git = target.workspace_git(job, work)
        if not self._attached:
            record_borrower(job.store, self._mirror.path.name, workspace.path, job.path, workspace.git_dir)
            workspace.reset(
                git,
                sha256=len(commit) == 64,
                source="",
                mirror=self._mirror.path,
                extended=bool(self._partial),
            )
            self._attached = True
        if job.options.lfs:
            from refcache.checkout.lfs import place_with_lfs

            place_with_lfs(job, target, git, commit, self._mirror)
        else:
            workspace.place(git, commit, lfs=False, keep_submodules=target.wants_submodules(job))
