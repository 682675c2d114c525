"""Fetching a job's commit while the refs are listed, which saves a round trip and a look at every tag.

If other refs have moved too, the usual fetch must follow, and nothing is gained. So this is done only for a
mirror in which the last fetch moved only the job's branch.
"""

from __future__ import annotations

from contextlib import suppress

from refcache.base.errors import Failure, GitError
from refcache.base.events import Work
from refcache.base.parallel import run_both
from refcache.git.gitdir import ignores_case
from refcache.git.prefix_listing import list_by_prefix
from refcache.git.refs import Refs, Wanted
from refcache.store.mirrors.download import download
from refcache.store.mirrors.mirror import Mirror

_QUIET = "only_the_jobs_branch_moved"


def is_promising(mirror: Mirror, cached: Refs, wanted: Wanted) -> bool:
    # Only over HTTP: a second SSH login costs a server far more than a second request. And not on a disk that
    # ignores case, where loose refs can clash.
    if wanted.as_branch not in cached.targets or not mirror.url.origin or ignores_case(mirror.path):
        return False
    return mirror.record().get(_QUIET) is True


def fetch_while_listing(mirror: Mirror, wanted: Wanted) -> Refs:
    """Fetch the commit while listing the remote's refs, and return those refs.

    The branch is moved only if the listing shows it at that commit. Needs the write lock.
    """

    def fetch_commit(work: Work) -> bool:
        try:
            return download(mirror.reporting_to(work), wanted.commit) > 0
        except GitError as error:
            if error.failure is not Failure.MISSING_REF:
                raise
        return False  # some servers don't serve a commit by its id

    has_come, listing = run_both(
        fetch_commit, lambda work: list_by_prefix(mirror.reporting_to(work).git), mirror.git.work
    )
    if has_come:
        # Put a ref on the commit, or the usual fetch would download it again.
        is_tip = listing.targets.get(wanted.as_branch) == wanted.commit
        with suppress(GitError):
            mirror.git.run("update-ref", wanted.as_branch if is_tip else wanted.kept_as, wanted.commit)
    return listing


def note_what_moved(mirror: Mirror, before: Refs, after: Refs, wanted: Wanted) -> None:
    is_quiet = after.followed() == before.followed() | {wanted.as_branch: wanted.commit}
    if after != before and is_quiet != mirror.record().get(_QUIET, False):
        with mirror.editing() as record:
            record[_QUIET] = is_quiet
