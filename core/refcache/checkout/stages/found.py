"""The first stage: see what is in the directory, and which git config applies there.

No file is changed yet.
"""

from __future__ import annotations

import os
from pathlib import Path

from refcache.base.events import Work
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import Record, is_real_dir, make_accessible, read_small, remove, scan
from refcache.base.urls import RepoUrl
from refcache.checkout.context import CheckoutContext, Target
from refcache.checkout.tree import naming_the_owner
from refcache.git.asking import ask_machine
from refcache.git.configfile import origin_url, read_config_text
from refcache.git.gitdir import WITHOUT_LFS
from refcache.git.machine import MachineConfig
from refcache.git.remote import git_for
from refcache.git.runner import Git, Patience
from refcache.store.checkout_state import read_state


class Found(NamedTuple):
    context: CheckoutContext
    target: Target
    remote: Git  # reaches the remote as the job's own git would
    state: Record  # what the last checkout noted
    holds_this_repository: bool
    is_empty: bool
    clean: bool

    @property
    def cached_as(self) -> RepoUrl:
        return self.context.access.rewritten(self.target.url) if self.target.level else self.target.url

    def git(self, work: Work) -> Git:
        """A Git that works in this directory."""
        context, target = self.context, self.target
        git = self.remote._replace(work=work).at(target.git_dir, target.path).holding(context.lock)
        if context.options.set_safe_directory:
            git = git.configured(("safe.directory", str(target.path)))
        return git.configured(*WITHOUT_LFS, ("core.sparseCheckout", str(bool(target.sparse)).lower()))

    def again(self) -> Found:
        """Look at the directory again, after a failed attempt."""
        return _look(self.context, self.target, self.remote)._replace(clean=self.clean)

    def has_objects_from(self, source: str) -> bool:
        """Whether the directory's objects can be reused: they must be from a fetch with the same options."""
        return bool(source) and self.holds_this_repository and self.state.get("source") == source

    def distrusting_objects(self) -> Found:
        return self._replace(state=self.state | {"source": ""})


def find(context: CheckoutContext, target: Target, work: Work) -> Found:
    remote = git_for(
        target.url,
        context.access,
        work,
        context.store.settings.stall_timeout,
        machine=target.machine or _ask_in(target, work),
        top=context.url if target.level else None,
    )
    return _look(context, target, remote._replace(patience=Patience.OUTAGES))


def _look(context: CheckoutContext, target: Target, remote: Git) -> Found:
    git_dir = target.git_dir
    state = read_state(git_dir) if is_real_dir(git_dir) else {}
    previous = origin_url(read_config_text(git_dir)) if is_real_dir(git_dir) else None
    same = target.url.identity == state.get("repository", previous and previous.identity)
    is_empty = not scan(target.path) and not os.path.lexists(git_dir)
    # As with actions/checkout, another repository's files go even without `clean`.
    return Found(context, target, remote, state, same, is_empty, clean=context.options.clean or not same)


def _ask_in(target: Target, work: Work) -> MachineConfig:
    with naming_the_owner():
        is_new = claim(target.git_dir)
        try:
            return ask_machine(Git(work, target.url.text), target.git_dir)
        finally:
            if is_new:
                remove(target.git_dir)


def claim(git_dir: Path) -> bool:
    """Make sure that the git directory exists, and mark a new one as ours. Returns whether it is new."""
    if is_new := not is_real_dir(git_dir):
        remove(git_dir)
        (git_dir / "refcache").mkdir(parents=True)
    make_accessible(git_dir)
    return is_new


def lost_its_mirror(git_dir: Path) -> bool:
    lines = read_small(git_dir / "objects/info/alternates").splitlines()
    return any(line.startswith(b"/") and not os.path.exists(line) for line in lines)
