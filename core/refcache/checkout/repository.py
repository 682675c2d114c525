"""Checking out one repository, from the cache if it can be used and from the remote if not."""

from __future__ import annotations

import os
from contextlib import suppress

from refcache.base.errors import CacheError, GitError, InputError, RefcacheError, UnknownRefError
from refcache.base.events import CacheUse, Level, Work
from refcache.base.lean_typing import TYPE_CHECKING, NamedTuple
from refcache.checkout.cached import as_cache_fault, fill_from_cache
from refcache.checkout.context import CheckoutContext, Target
from refcache.checkout.stages.found import Found, find, lost_its_mirror
from refcache.git.refs import Wanted
from refcache.git.runner import Patience, retry_delays
from refcache.store.config import OnMiss
from refcache.store.ledger import add_counts
from refcache.store.mirrors.lookup import find_mirror
from refcache.store.mirrors.refresh import Refresh

if TYPE_CHECKING:
    from refcache.checkout.gitmodules import Submodule
    from refcache.checkout.stages.written import Filled


class CheckedOut(NamedTuple):
    filled: Filled
    submodules: list[Target]


def check_out(context: CheckoutContext, target: Target, work: Work) -> CheckedOut:
    found, url = find(context, target, work), target.url.text
    if target.level == 0 and found.holds_this_repository and lost_its_mirror(target.git_dir):
        work.warn(f"The mirror that {context.path} borrowed from is gone. Rebuilding the workspace.", url)
    try:
        filled = _fill_when_it_appears(found, work)
    except BaseException as error:
        # Files may have been written before the remote answered. A job that was refused must not keep them.
        if found.is_empty or (isinstance(error, GitError) and error.refused):
            from refcache.checkout.stages.clearing import remove_repository

            with suppress(RefcacheError, OSError):
                remove_repository(found, found.git(Work()))
        raise
    from refcache.checkout.finish import finish

    modules = finish(filled, work)
    name = os.path.relpath(target.path, context.path) if target.level else url
    work.say(Level.RESULT, f"{name} is at {filled.resolved.commit[:12]} (cache: {filled.use})", url)
    return CheckedOut(filled, [_target_for(found, module) for module in modules])


def _fill_when_it_appears(found: Found, work: Work) -> Filled:
    """Retry while the ref is unknown. A forge may start a job before all of its servers have the commit."""
    options, wanted = found.context.options, found.target.wanted
    if options.await_ref and found.target.level == 0 and (wanted.commit or wanted.ref.startswith("refs/")):
        for delay in retry_delays():
            try:
                return _fill(found, work)
            except UnknownRefError as error:
                work.explain_delay(f"Trying again: {error.message}", found.target.url.text)
            work.sleep(delay)
            found = found.again()
    return _fill(found, work)


def _fill(found: Found, work: Work) -> Filled:
    context = found.context
    if not context.cached:
        return _fill_without_cache(found, work)
    try:
        if _should_not_wait(found):
            return _fill_ahead_of_the_mirror(found, work)
        return fill_from_cache(found, work)
    except CacheError as error:
        if context.options.refresh is Refresh.NEVER:
            raise
        work.warn(f"{error.message} Checking out without the cache.", found.target.url.text)
    filled = _fill_without_cache(found.again(), work)
    add_counts(context.store, Work(), bypassed=1)
    return filled


def _should_not_wait(found: Found) -> bool:
    """Whether `on-miss = shallow` applies: fetch one commit now, and make the mirror in the background."""
    context, options = found.context, found.context.options
    if (options.on_miss or context.store.settings.on_miss) is OnMiss.WAIT or options.refresh is Refresh.NEVER:
        return False
    # The background process keeps the SSH key in memory, and only on Linux can ssh read it from there.
    can_log_in = not context.access.ssh_command or hasattr(os, "memfd_create")
    with as_cache_fault():
        return options.fetch_depth != 0 and can_log_in and not find_mirror(context.store, found.cached_as)


def _fill_ahead_of_the_mirror(found: Found, work: Work) -> Filled:
    filled = _fill_without_cache(_at_depth(found, found.context.options.fetch_depth or 1), work)
    add_counts(found.context.store, work, miss=1)
    return filled._replace(use=CacheUse.MISS)


def _at_depth(found: Found, depth: int) -> Found:
    return found._replace(
        context=found.context._replace(options=found.context.options._replace(fetch_depth=depth))
    )


def _fill_without_cache(found: Found, work: Work) -> Filled:
    from refcache.checkout.direct import fill_from_remote

    context = found.context
    if context.options.fetch_depth is None and context.depth == 0:
        try:
            return fill_from_remote(found, work)
        except GitError as error:
            if not error.might_pass_otherwise:
                raise
            # The job didn't ask for all history: that is only the default with a cache. So one commit will
            # do.
            work.warn(f"{error} Checking out at depth 1, as without a cache.", found.target.url.text)
        found = _at_depth(found.again(), 1)
    return fill_from_remote(found._replace(remote=found.remote._replace(patience=Patience.FULL)), work)


def _target_for(parent: Found, module: Submodule) -> Target:
    path = parent.target.path / module.path
    # On a file system that ignores case, a tracked symlink can stand where the submodule should be.
    if os.path.realpath(path) != str(path):
        raise InputError(f"The submodule path '{module.path}' leads through a symlink.")
    # Outside a sparse checkout's patterns git makes no folder, but still checks the submodule out.
    path.mkdir(parents=True, exist_ok=True)
    machine = parent.remote.machine
    return Target(
        module.url,
        Wanted(commit=module.commit),
        path,
        parent.target.git_dir / "modules" / module.folder,
        parent.target.level + 1,
        machine=None if machine.is_conditional else machine,
    )
