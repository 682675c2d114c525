"""A miss with a seed: take the mirror from the export, and only the difference from the remote."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from refcache.base.errors import CancelledError, Failure, GitError, RefcacheError, explain
from refcache.base.events import Level
from refcache.base.system.files import remove
from refcache.base.units import MINUTE, format_size
from refcache.base.urls import RepoUrl
from refcache.git.fetching import fetch_refs
from refcache.git.gitdir import create_git_dir, write_ref
from refcache.git.prefix_listing import list_by_prefix
from refcache.git.refs import HEADS, TAGS, Refs, Wanted, is_commit_id
from refcache.git.remote import read_refs
from refcache.git.runner import Git
from refcache.store.config import Settings
from refcache.store.seeds.catalog import Catalog
from refcache.store.seeds.seed import Seed
from refcache.store.seeds.storage import open_storage
from refcache.store.seeds.storage.interface import MissingFileError, Timeouts, UnavailableError
from refcache.store.seeds.unpacking import unpack_latest

_PATIENCE = 10
# When each address last failed. A job with many submodules should wait for a dead seed once.
_failed_at: dict[str, float] = {}


class _PassedOverError(Exception):
    """The seed is of no use, and the user has been told."""


def fill_from_seed(settings: Settings, url: RepoUrl, git: Git, staging: Path) -> bool:
    """Fill `staging` as a clone would. Returns False, with a warning, if it must be cloned after all."""
    if time.monotonic() - _failed_at.get(settings.seed, -MINUTE) < MINUTE:
        git.work.say(Level.OUTPUT, "The seed failed a moment ago, and is not asked again yet.", url.text)
        return False
    try:
        with _warning_on_failure(settings.seed, git):
            timeouts = Timeouts(min(settings.stall_timeout or _PATIENCE, _PATIENCE), job_is_waiting=True)
            catalog = Catalog(open_storage(settings.seed, timeouts))
            seed = _find(catalog, url, git)
        # Ask the remote before downloading anything. A job that the remote refuses must get nothing from the
        # seed.
        listing = _ask(git, staging)
        if not listing.followed():
            return False
        with _warning_on_failure(settings.seed, git):
            seed = unpack_latest(catalog, url, seed, git.at(staging))
            size = format_size(seed.size_bytes)
            git.work.say(Level.OUTPUT, f"Took {size} from the seed {catalog.storage.address}", url.text)
            _catch_up(git.at(staging), staging, listing)
    except _PassedOverError:
        remove(staging)
        return False
    return True


@contextmanager
def _warning_on_failure(address: str, git: Git) -> Iterator[None]:
    try:
        yield
    except CancelledError:
        raise
    except (RefcacheError, OSError) as error:
        if isinstance(error, GitError) and error.failure is Failure.NETWORK and not error.in_transfer:
            raise  # the remote itself is down, and git has already retried
        if isinstance(error, UnavailableError):
            _failed_at[address] = time.monotonic()
        git.work.warn(f"The seed was not used. {explain(error)} Cloning {git.url} instead.", git.url)
        raise _PassedOverError from error


def _find(catalog: Catalog, url: RepoUrl, git: Git) -> Seed:
    if seed := next(catalog.candidates(url, git.work), None):
        return seed
    raise MissingFileError(f"{catalog.storage.address} doesn't have this repository.")


def _ask(git: Git, scratch: Path, *, sha256: bool = False) -> Refs:
    """List the remote's refs.

    To leave pull requests out, git needs a repository with the remote's hash, so try SHA-1 and then SHA-256.
    """
    try:
        create_git_dir(scratch, sha256=sha256)
        return list_by_prefix(git.at(scratch))
    except GitError as error:
        if sha256 or error.refused or error.failure is Failure.NETWORK:
            raise
    finally:
        remove(scratch)
    return _ask(git, scratch, sha256=True)


def _catch_up(git: Git, path: Path, listing: Refs) -> None:
    refspecs = [f"+{kind}*:{kind}*" for kind in (HEADS, TAGS)]
    if is_commit_id(listing.head):
        refspecs.append(f"+{listing.head}:{Wanted(commit=listing.head).kept_as}")
    if is_commit_id(listing.head) or read_refs(git).targets != listing.followed():
        fetch_refs(git, refspecs, "--prune")
        (path / "FETCH_HEAD").unlink(missing_ok=True)  # it would count as another tool's use
    write_ref(path, "HEAD", listing.head or f"{HEADS}refcache/no-default-branch")
