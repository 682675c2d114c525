"""A whole checkout, and the release that ends it."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import partial
from pathlib import Path

from refcache.base.errors import CacheError, InputError, explain
from refcache.base.events import CacheUse, Level, Work
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.base.parallel import run_all
from refcache.base.system.files import make_accessible
from refcache.checkout.context import CheckoutContext, Target
from refcache.checkout.credentials import Secrets, release_credentials
from refcache.checkout.options import CheckoutOptions, CheckoutResult
from refcache.checkout.repository import check_out
from refcache.checkout.request import CheckoutRequest
from refcache.git.auth import Credentials
from refcache.git.runner import OLDEST_GIT, Git, git_version
from refcache.store import locks
from refcache.store.borrowers import end_leases, take_over
from refcache.store.directory import Store
from refcache.store.mirrors.refresh import Refresh

if TYPE_CHECKING:
    from refcache.checkout.stages.written import Filled

_SUBMODULE_JOBS = 8


def checkout(store: Store, request: CheckoutRequest, credentials: Credentials, work: Work) -> CheckoutResult:
    options, url, wanted, sparse, path = request
    if git_version() < OLDEST_GIT:
        from refcache.checkout.archive import check_out_archive

        return check_out_archive(url, wanted, path, options, credentials, store.settings.stall_timeout, work)
    if options.lfs:
        from refcache.store.mirrors.lfs import require_lfs

        require_lfs(Git(work))
    cached = options.use_cache and _open_cache(store, options, work)
    made = _make_directory(path)
    with locks.directory(path, work, store.settings.lock_timeout) as lock:
        release_credentials(path)
        if cached:
            with suppress(OSError):
                take_over(store, path)
        secrets = Secrets(path)
        try:
            context = CheckoutContext(
                options, url, path, store, cached, secrets.access(credentials, [url]), secrets, lock
            )
            result = _check_out_all(context, Target(url, wanted, path, path / ".git", sparse=sparse), work)
        except BaseException:
            secrets.discard()
            with suppress(OSError):
                release_credentials(path)
                if cached:
                    end_leases(store, path, snapshots=False)
                for folder in made:
                    folder.rmdir()
            raise
        if not options.persist_credentials:
            secrets.discard()
    return result


def _open_cache(store: Store, options: CheckoutOptions, work: Work) -> bool:
    try:
        store.prepare()
    except CacheError as error:
        if options.refresh is Refresh.NEVER:
            raise
        work.warn(f"{error.message} Checking out without the cache.")
        return False
    for problem in store.setting_problems:
        work.warn(f"A setting is ignored. {problem}")
    if options.fetch_depth:
        work.warn(
            f"fetch-depth is {options.fetch_depth}, but with a cache, all history takes no longer. "
            "Leave fetch-depth out unless the job needs a shallow clone."
        )
    return True


def _make_directory(path: Path) -> list[Path]:
    """Create the directory, and return the folders that had to be made, innermost first."""
    missing = [folder for folder in (path, *path.parents) if not os.path.exists(folder)]
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (NotADirectoryError, FileExistsError, PermissionError) as error:
        raise InputError(f"Can't make {path}: {error.strerror}.", "Choose another path.") from None
    make_accessible(path)
    return missing


def _check_out_all(context: CheckoutContext, top: Target, work: Work) -> CheckoutResult:
    url = top.url.text
    work.say(Level.STEP, f"Checking out {url}", url)
    filled, pending = check_out(context, top, work)
    everything = [filled]
    if pending:
        work.say(Level.STEP, "Checking out submodules", url)
    total = 0
    # Go one level of submodules at a time, so that no thread of the pool waits for another.
    while pending:
        from refcache.checkout.gitmodules import check_limits

        total += len(pending)
        check_limits(pending[0].level, total)
        done = run_all([partial(check_out, context, target) for target in pending], work, _SUBMODULE_JOBS)
        everything += (checked_out.filled for checked_out in done)
        pending = [target for checked_out in done for target in checked_out.submodules]
    if unmirrored := [each for each in everything if each.use is CacheUse.MISS and not each.mirror]:
        _order_mirrors(context, unmirrored, work)
    ref = filled.resolved.ref if top.wanted.is_default else top.wanted.ref
    is_stale = any(each.is_stale for each in everything)
    return CheckoutResult(context.path, filled.resolved.commit, ref, filled.mirror, filled.use, is_stale)


def _order_mirrors(context: CheckoutContext, unmirrored: list[Filled], work: Work) -> None:
    """Start making the missing mirrors.

    This comes last, so that it takes no bandwidth from the job's own downloads.
    """
    from refcache.store.mirrors.background_fill import Order, fill_behind, is_due

    orders = [
        Order(
            found.target.url,
            found.cached_as,
            found.remote.machine,
            context.url if found.target.level else None,
        )
        for found in (filled.written.prepared.found for filled in unmirrored)
        if is_due(context.store, found.cached_as)
    ]
    try:
        if orders:
            fill_behind(
                context.store,
                orders,
                context.access.credentials._replace(server_url=context.access.server.text[:-1]),
            )
    except OSError as error:
        work.warn(f"The mirror is not being made in the background. {explain(error)}")
