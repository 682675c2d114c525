"""What the repositories of one checkout share, and what sets each apart."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from refcache.checkout.credentials import Secrets
from refcache.checkout.options import CheckoutOptions, Submodules
from refcache.checkout.workspace import Workspace
from refcache.events import CacheUse, Work
from refcache.git.auth import Access
from refcache.git.configfile import Config
from refcache.git.gitdir import WITHOUT_LFS
from refcache.git.refs import Refs, Resolved, Wanted
from refcache.git.remote import git_for
from refcache.git.runner import Git, git_version
from refcache.store.disk import Store


class Job(NamedTuple):
    options: CheckoutOptions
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

    workspace: Workspace
    wanted: Wanted
    level: int  # 0 for the top
    may_be_local: bool = True

    def remote_git(self, job: Job, work: Work) -> Git:
        git = git_for(self.workspace.url, job.access, work, job.store.settings.stall_timeout)
        if not self.may_be_local:
            git = git._replace(env=(*git.env, ("GIT_ALLOW_PROTOCOL", "git:http:https:ssh")))
        return git

    def workspace_git(self, job: Job, work: Work) -> Git:
        workspace = self.workspace
        git = self.remote_git(job, work).at(workspace.git_dir, workspace.path).holding(job.lock)
        if job.options.set_safe_directory:
            git = git.configured(("safe.directory", str(workspace.path)))
        return git.configured(*WITHOUT_LFS, ("core.sparseCheckout", str(bool(workspace.sparse)).lower()))

    def wants_submodules(self, job: Job) -> bool:
        mode = job.options.submodules
        return mode is Submodules.RECURSIVE or (mode is Submodules.DIRECT and self.level == 0)

    def usable_filter(self, spec: str | None) -> str | None:
        """Submodules are never filtered, and older git can't fetch a missing file into a shallow clone."""
        return spec if self.level == 0 and git_version() >= (2, 25) else None


def filter_config(spec: str | None) -> Config:
    """How git records a partial clone."""
    return (("remote.origin.promisor", "true"), ("remote.origin.partialclonefilter", spec)) if spec else ()


class Filled(NamedTuple):
    """A workspace that has its objects and files, and awaits its refs and config."""

    refs: Refs  # under their local names
    resolved: Resolved
    use: CacheUse
    mirror: Path | None
    config: Config
