"""What the repositories of one checkout share, and what sets each apart."""

from __future__ import annotations

from pathlib import Path

from refcache.base.lean_typing import NamedTuple
from refcache.base.urls import RepoUrl
from refcache.checkout.credentials import Secrets
from refcache.checkout.options import CheckoutOptions, Submodules
from refcache.checkout.sparse import Sparse
from refcache.git.auth import Access
from refcache.git.configfile import Config
from refcache.git.machine import Machine
from refcache.git.refs import Wanted
from refcache.git.runner import git_version
from refcache.store.directory import Store


class CheckoutContext(NamedTuple):
    options: CheckoutOptions
    url: RepoUrl
    path: Path
    store: Store
    cached: bool  # False if the cache is off or can't be used
    access: Access
    secrets: Secrets
    lock: int | None

    @property
    def depth(self) -> int:
        if self.options.fetch_depth is not None:
            return self.options.fetch_depth
        # A job that was promised all history keeps it when the cache fails.
        return 0 if self.options.use_cache else 1


class Target(NamedTuple):
    """One repository to check out: the top one, or a submodule."""

    url: RepoUrl
    wanted: Wanted
    path: Path
    git_dir: Path
    level: int = 0  # 0 for the top
    sparse: Sparse | None = None
    machine: Machine | None = None  # the superproject's, if it is the same everywhere

    def wants_submodules(self, context: CheckoutContext) -> bool:
        mode = context.options.submodules
        return mode is Submodules.RECURSIVE or (mode is Submodules.DIRECT and self.level == 0)

    def usable_filter(self, spec: str | None) -> str | None:
        """Submodules are never filtered, and older git can't fetch a missing file into a shallow clone."""
        return spec if self.level == 0 and git_version() >= (2, 25) else None


def filter_config(spec: str | None) -> Config:
    """How git records a partial clone."""
    return (("remote.origin.promisor", "true"), ("remote.origin.partialclonefilter", spec)) if spec else ()
