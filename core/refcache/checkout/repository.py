"""Checking out one repository, from the cache if it can be used and from the remote if not."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import NamedTuple

from refcache.checkout.cached import fill_from_cache
from refcache.checkout.gitmodules import Submodule, read_submodules
from refcache.checkout.job import Filled, Job, Target
from refcache.checkout.refs import write_refs
from refcache.checkout.tree import parents_of, sweep
from refcache.checkout.workspace import Workspace
from refcache.errors import CacheError, GitError, InputError, RefcacheError
from refcache.events import Level, Work
from refcache.git.refs import Wanted
from refcache.mirrors.refresh import Refresh
from refcache.store.files import is_real_dir, remove
from refcache.store.ledger import add_counts


class CheckedOut(NamedTuple):
    filled: Filled
    submodules: list[Target]


def check_out(job: Job, target: Target, work: Work) -> CheckedOut:
    workspace = target.workspace
    started_empty = workspace.was_empty
    try:
        filled = _fill(job, target, work)
    except BaseException as error:
        # Files may have been written ahead of the remote's answer.
        if started_empty or (isinstance(error, GitError) and error.refused):
            with suppress(RefcacheError, OSError):
                workspace.withdraw(target.workspace_git(job, Work()))
        raise
    git = target.workspace_git(job, work)
    config = [
        *filled.config,
        *write_refs(workspace.git_dir, filled.refs, filled.resolved, is_submodule=target.level > 0),
    ]
    modules = []
    if workspace.tree and target.wants_submodules(job):
        modules = read_submodules(git, workspace.tree, workspace.url, job.access)
        workspace.empty_submodules(
            git, workspace.tree.submodules.keys() - {module.path for module in modules}
        )
    for module in modules:
        config += [
            (f"submodule.{module.name}.active", "true"),
            (f"submodule.{module.name}.url", module.url.text),
        ]
    if job.options.persist_credentials:
        config += job.secrets.persist(job.access, workspace.url)
    workspace.write_config(tuple(config))
    if job.options.lfs:
        # The job's own commits and pushes need the filter and the hooks.
        git.configured(("core.hooksPath", str(workspace.git_dir / "hooks"))).run(
            "lfs", "install", "--local", "--force"
        )
    workspace.save_index()
    _drop_other_modules(workspace, {module.name for module in modules})
    name = os.path.relpath(workspace.path, job.path) if target.level else workspace.url.text
    work.say(Level.RESULT, f"{name} is at {filled.resolved.commit[:12]} (cache: {filled.use})", git.url)
    return CheckedOut(filled, [_target_for(job, target, module) for module in modules])


def _fill(job: Job, target: Target, work: Work) -> Filled:
    if job.cached:
        try:
            return fill_from_cache(job, target, work)
        except CacheError as error:
            if job.options.refresh is Refresh.NEVER:
                raise
            work.warn(f"{error.message} Checking out without the cache.", target.workspace.url.text)
            add_counts(job.store, Work(), bypassed=1)
    from refcache.checkout.direct import fill_from_remote

    return fill_from_remote(job, target, work)


def _drop_other_modules(workspace: Workspace, names: set[str]) -> None:
    modules = workspace.git_dir / "modules"
    if names and is_real_dir(modules):
        sweep(modules, folders=parents_of(names), whole=names)
    else:
        remove(modules)


def _target_for(job: Job, parent: Target, module: Submodule) -> Target:
    path = parent.workspace.path / module.path
    # On a file system that ignores case, a tracked symlink can stand where the submodule should be.
    if os.path.realpath(path) != str(path):
        raise InputError(f"The submodule path '{module.path}' leads through a symlink.")
    # Outside a sparse checkout's patterns git makes no folder, but still checks the submodule out.
    path.mkdir(parents=True, exist_ok=True)
    git_dir = parent.workspace.git_dir / "modules" / module.name
    workspace = Workspace(module.url, path, git_dir, clean=job.options.clean, sparse="", cone=False)
    return Target(workspace, Wanted(commit=module.commit), parent.level + 1, parent.workspace.url.is_local)
