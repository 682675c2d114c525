"""A checkout through the cache.

The remote is asked first, and the code that writes files is imported while we wait.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from refcache.base.errors import BusyError, CacheError, GitError, explain
from refcache.base.events import CacheUse, Work
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.base.parallel import run_both
from refcache.checkout.stages.found import Found
from refcache.git.refs import Refs
from refcache.store.mirrors.build import with_mirror
from refcache.store.mirrors.mirror import Mirror
from refcache.store.mirrors.refresh import Refresh, Served, serve

if TYPE_CHECKING:
    from refcache.checkout.stages.inspected import Inspected
    from refcache.checkout.stages.written import Filled, Written


def fill_from_cache(found: Found, work: Work) -> Filled:
    """Fill the workspace from its mirror. Raises CacheError if the job should go on without the cache."""
    context = found.context
    with as_cache_fault():
        mirror = Mirror(context.store, found.cached_as, found.remote)
        return with_mirror(
            mirror,
            lambda cached, rebuilt: _fill(found.again() if rebuilt else found, mirror, cached, rebuilt, work),
            may_rebuild=context.options.refresh is not Refresh.NEVER,
            checked=False,
        )


@contextmanager
def as_cache_fault() -> Iterator[None]:
    """Turn errors into CacheError, so that the checkout goes on without the cache.

    Errors that would happen without the cache too are raised as they are: the remote refuses, lacks the ref,
    or is down. If the workspace was at fault, the error will simply come again.
    """
    try:
        yield
    except (OSError, BusyError) as error:
        raise CacheError(error.message if isinstance(error, BusyError) else explain(error)) from error
    except GitError as error:
        if error.might_pass_otherwise:
            raise CacheError(error.message, error.hint) from error
        raise


def _fill(found: Found, mirror: Mirror, cached: Refs | None, rebuilt: bool, work: Work) -> Filled:
    options = found.context.options

    def ask(work: Work) -> Served:
        own = mirror.reporting_to(work)
        served = serve(own, cached, found.target.wanted, options.refresh, options.stale_if_error)
        mirror.path = own.path
        return served._replace(use=CacheUse.MISS) if rebuilt else served

    def meanwhile(work: Work) -> Written | Inspected | None:
        if cached is None:
            return None
        own = mirror.reporting_to(work)
        own.check_refs()
        from refcache.checkout.borrowed import work_ahead

        return work_ahead(found, own, cached, work)

    served, ahead = run_both(ask, meanwhile, work)
    from refcache.checkout.borrowed import complete

    return complete(found, mirror, served, ahead, work)
