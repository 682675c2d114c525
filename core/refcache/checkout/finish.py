"""The last stage: refs, config and hooks, so that later steps find a repository like git's own."""

from __future__ import annotations

from refcache.base.errors import GitError, RefcacheError
from refcache.base.events import Work
from refcache.checkout.gitmodules import Submodule, read_submodules
from refcache.checkout.refs import write_refs
from refcache.checkout.stages.clearing import reset_skipped
from refcache.checkout.stages.found import Found
from refcache.checkout.stages.written import Filled
from refcache.git.configfile import Config
from refcache.git.login import login_config
from refcache.git.runner import Git, git_version


def finish(filled: Filled, work: Work) -> list[Submodule]:
    """Write the refs, config and hooks. Returns the submodules that are still to be checked out."""
    written, prepared = filled.written, filled.written.prepared
    found, context, target = prepared.found, prepared.found.context, prepared.found.target
    git, tree = found.git(work), written.tree
    config = prepared.objects.partial
    config += write_refs(
        target.git_dir, filled.refs, filled.resolved, target.url, is_submodule=target.level > 0
    )
    if prepared.objects.mirror and (target.git_dir / "shallow").exists():
        # In a shallow repository git doesn't use the commit graph, but fsck would still check the mirror's
        # graph and fail.
        config += (("core.commitGraph", "false"),)
    modules = read_submodules(git, tree, target.url) if tree and target.wants_submodules(context) else []
    config += tuple(pair for module in modules for pair in module.config)
    prepared.write_config((*config, *_credentials(found, git)))
    if context.options.lfs:
        # The job's own commits and pushes need the filter and the hooks.
        git.configured(("core.hooksPath", str(target.git_dir / "hooks"))).run(
            "lfs", "install", "--local", "--force"
        )
    written.save_index()
    if tree:
        reset_skipped(found, git, tree, modules)
    _run_post_checkout(git, filled.resolved.commit)
    return modules


def _credentials(found: Found, git: Git) -> Config:
    context, target = found.context, found.target
    if not context.options.persist_credentials:
        return ()
    # Only submodules get URL rewrites. In the top repository, a rewrite would keep `git push git@…` from
    # using a deploy key.
    rewrites = context.access.rewrites(target.url) if target.level else ()
    hidden = (*login_config(git, context.access, target.url, lasting=True), *rewrites)
    return context.secrets.persist(hidden, context.access.ssh_command)


def _run_post_checkout(git: Git, commit: str) -> None:
    """Run the machine's post-checkout hook, if it has one.

    The git directory is new, so no job's hook is left in it.
    """
    machine = git.machine
    if not (machine.template or machine.under("core.hookspath", "hook.")):
        return
    arguments = ("--ignore-missing", "post-checkout", "--", "0" * len(commit), commit, "1")
    try:
        # Git before 2.36 runs a hook only as part of a command. This `checkout` changes nothing.
        git.as_the_job().run(
            *(("hook", "run", *arguments) if git_version() >= (2, 36) else ("checkout", "-q"))
        )
    except GitError as error:
        raise RefcacheError(
            f"This machine's post-checkout hook failed in {git.work_tree} ({error.evidence}).",
            "See core.hooksPath and init.templateDir in git's config.",
        ) from None
