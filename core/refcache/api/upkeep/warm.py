"""Making and refreshing mirrors ahead of the jobs that need them."""

from __future__ import annotations

import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from refcache.api.upkeep.maintain import maintain_if_needed
from refcache.api.upkeep.outcome import Outcome, attempt
from refcache.base.errors import CacheError, GitError, explain
from refcache.base.events import CacheUse, Work
from refcache.base.parallel import run_all
from refcache.base.system.files import read_record
from refcache.base.units import format_time
from refcache.base.urls import RepoUrl, parse_url
from refcache.checkout.credentials import temporary_access
from refcache.checkout.gitmodules import check_limits, read_submodules
from refcache.checkout.tree import read_tree
from refcache.git.auth import Access, Credentials
from refcache.git.gitdir import create_git_dir, write_alternates, write_config, write_ref
from refcache.git.refs import Refs, Wanted
from refcache.git.remote import git_for
from refcache.git.runner import Git, require_git
from refcache.store.directory import Store
from refcache.store.entries.entry import Entry
from refcache.store.entries.reader import EntryReader
from refcache.store.history import DONE, logged
from refcache.store.ledger import count_failure, record_path
from refcache.store.mirrors.build import with_mirror
from refcache.store.mirrors.lfs import download, downloading, keep, lend_for, lfs_key, require_lfs
from refcache.store.mirrors.lookup import recorded_url
from refcache.store.mirrors.mirror import Mirror
from refcache.store.mirrors.refresh import update

_SUMMARIES = {CacheUse.HIT: "up to date", CacheUse.UPDATED: "updated", CacheUse.MISS: "mirrored"}


class Wish(NamedTuple):
    """One repository to warm."""

    url: RepoUrl
    # False for `warm --all`. A scheduled refresh must not keep unused mirrors from being pruned.
    counts_as_use: bool
    commit: str = ""  # a submodule's pinned commit
    top: RepoUrl | None = None  # the repository that it is a submodule of, at any depth


def warming_url(store: Store, entry: Entry) -> RepoUrl:
    """The URL that last worked for warming. Jobs may use another spelling, whose login we don't have."""
    warmed = recorded_url(read_record(record_path(store, entry.name)), "warm_url")
    return warmed if warmed and warmed.identity == entry.repository else parse_url(entry.url)


def cached_urls(store: Store) -> list[RepoUrl]:
    return [parse_url(entry.url) for entry in EntryReader(store).scan(measure_missing=False) if entry.url]


class WarmRequest(NamedTuple):
    urls: Sequence[RepoUrl]
    refresh: Sequence[Entry]
    alongside: Sequence[RepoUrl]
    recursive: bool
    lfs: bool
    jobs: int


def warm(store: Store, request: WarmRequest, credentials: Credentials, work: Work) -> list[Outcome]:
    require_git()
    if request.lfs:
        require_lfs(Git(work))
    wishes = [Wish(url, counts_as_use=True) for url in request.urls]
    known = [Wish(warming_url(store, entry), counts_as_use=False) for entry in request.refresh if entry.url]
    in_sight = [*request.urls, *request.alongside]
    # Count every cached host when choosing who gets the token. Refreshing one mirror must not send it to that
    # mirror's host.
    if known and credentials.token and not credentials.server_url:
        in_sight += cached_urls(store)
    with temporary_access(credentials, in_sight) as access:
        return _Warming(store, access, request.recursive, request.lfs).run(
            [*wishes, *known], work, request.jobs
        )


class _Warming(NamedTuple):
    store: Store
    access: Access
    recursive: bool
    lfs: bool

    def run(self, wishes: Sequence[Wish], work: Work, jobs: int) -> list[Outcome]:
        outcomes: list[Outcome] = []
        seen: set[tuple[str, str]] = set()
        depth = submodules = 0
        while wishes:
            distinct = {(wish.url.identity, wish.commit): wish for wish in reversed(wishes)}
            fresh = [wish for key, wish in reversed(distinct.items()) if key not in seen]
            seen.update(distinct)
            found: list[Wish] = []
            outcomes += run_all([partial(self._try, wish, found) for wish in fresh], work, jobs)
            wishes, depth, submodules = found, depth + 1, submodules + len(found)
            if wishes:
                check_limits(depth, submodules)
        return outcomes

    def _try(self, wish: Wish, found: list[Wish], work: Work) -> Outcome:
        work = Work(work.emit, work.cancel)  # Each repository gets its own tally for the history.

        def warm() -> Outcome:
            with logged(self.store, "fetch", wish.url, work) as facts:
                facts.warmed = True
                outcome = use_mirror()
                facts.outcome = outcome.cache or DONE
            return outcome

        def use_mirror() -> Outcome:
            git = git_for(wish.url, self.access, work, self.store.settings.stall_timeout, top=wish.top)
            mirror = Mirror(self.store, self.access.rewritten(wish.url) if wish.top else wish.url, git)
            return with_mirror(mirror, partial(self._warm, mirror, wish, found))

        outcome = attempt(wish.url.text, work, warm)
        if outcome.error:
            count_failure(self.store)
        return outcome

    def _warm(
        self, mirror: Mirror, wish: Wish, found: list[Wish], cached: Refs | None, rebuilt: bool
    ) -> Outcome:
        wanted = Wanted(commit=wish.commit)
        refs, use = update(mirror, cached, wanted if wish.commit else None)
        _tidy(mirror)
        now = format_time(time.time())
        asked = {"last_accessed": now} if wish.counts_as_use else {}
        mirror.note(last_fetched=now, warm_url=mirror.url.text, **asked)
        if (wish.commit or refs.head) and (self.lfs or self.recursive):
            commit = refs.resolve(wanted, wish.url.text).commit
            if self.lfs:
                _warm_lfs(mirror, commit)
            if self.recursive:
                modules = read_submodules(mirror.git, read_tree(mirror.git, commit), wish.url)
                found += (
                    Wish(module.url, wish.counts_as_use, module.commit, wish.top or wish.url)
                    for module in modules
                )
        use = CacheUse.MISS if rebuilt else use
        return Outcome(wish.url.text, _SUMMARIES[use], mirror.path, use)


def _tidy(mirror: Mirror) -> None:
    """Do any maintenance that is due, so that the next job's hook needn't. A failure is only a warning."""
    try:
        maintain_if_needed(mirror, may_repack_all=False)
    except (GitError, CacheError, OSError) as error:
        mirror.git.work.warn(f"The mirror of {mirror.url} was not maintained. {explain(error)}")


def _warm_lfs(mirror: Mirror, commit: str) -> None:
    """Download a commit's LFS objects into the cache.

    This uses a scratch workspace, so that git-lfs finds the endpoint just as it does for a checkout.
    """
    with downloading(mirror, mirror.git) as git, mirror.store.staged(lfs_key(mirror.key)) as scratch:
        git_dir = scratch / ".git"
        config = create_git_dir(git_dir, sha256=len(commit) == 64)
        write_config(git_dir, (*config, ("remote.origin.url", git.url)))
        write_alternates(git_dir, mirror.path / "objects")
        write_ref(git_dir, "HEAD", commit)
        git = git.at(git_dir, scratch).configured(("core.hooksPath", str(git_dir / "hooks")))
        if lend_for(mirror, git, commit):
            download(git, commit)
            keep(mirror, git_dir)
