"""Fetches refs, even when there are too many to store as files or the disk can't hold their names."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from refcache.base.errors import Failure, GitError
from refcache.git.gitdir import ignores_case
from refcache.git.ref_changes import replace_refs
from refcache.git.refs import Refs, is_commit_id
from refcache.git.remote import MOST_ARGUMENTS, fetch, list_remote, read_refs
from refcache.git.runner import Git, git_version


def fetch_refs(
    git: Git,
    refspecs: Sequence[str],
    *options: str,
    remote: str = "",
    before_retry: Callable[[], None] | None = None,
    listing: Refs | None = None,
) -> None:
    """Fetch these refspecs.

    Git stores each fetched ref as a file. If that fails, or would mix up two names on a disk that ignores
    case, we fetch only the objects and write `packed-refs` ourselves. Given the remote's `listing`, we do
    that from the start.
    """
    assert git.git_dir

    def download(sources: Sequence[str]) -> None:
        fetch(git, sources, *options, remote=remote, before_retry=before_retry)

    if listing and not (git.git_dir / "reftable").exists():
        try:
            return _fetch_packed(git, listing, refspecs, download)
        except GitError as error:
            if error.failure is not Failure.MISSING_REF:
                raise
            # A ref has moved since it was listed, so list them again below.
    elif not ignores_case(git.git_dir) or (git.git_dir / "reftable").exists():
        try:
            return download(refspecs)
        except GitError as error:
            if not re.search("File name too long|exists; cannot create", error.evidence):
                raise
            git.work.warn(
                f"{git.url} has a ref that git can't update on this disk ({error.evidence}).", git.url
            )
    return _fetch_packed(git, list_remote(git, everything=True), refspecs, download)


def _fetch_packed(
    git: Git, listing: Refs, refspecs: Sequence[str], download: Callable[[Sequence[str]], None]
) -> None:
    assert git.git_dir
    old = read_refs(git)
    new = _expected(old, listing, refspecs)
    wanted = sorted(set(new.targets.values()).difference(old.targets.values()))
    at_once = max(len(wanted), 1) if git_version() >= (2, 29) else MOST_ARGUMENTS
    for start in range(0, len(wanted), at_once):
        download(wanted[start : start + at_once])
    replace_refs(git.git_dir, new)


def _expected(old: Refs, listing: Refs, refspecs: Sequence[str]) -> Refs:
    """The refs that `fetch --prune` would leave.

    Each refspec must be forced, and may have a `*` only at its end.
    """
    targets, peeled = dict(old.targets), dict(old.peeled)
    for source, destination in (refspec.lstrip("+").split(":") for refspec in refspecs):
        if source.endswith("*"):
            targets = {
                name: value for name, value in targets.items() if not name.startswith(destination[:-1])
            }
            matching = (name for name in listing.targets if name.startswith(source[:-1]))
            sources = {destination[:-1] + name[len(source) - 1 :]: name for name in matching}
        elif is_commit_id(source) or source in listing.targets:
            sources = {destination: source}
        else:
            raise GitError(Failure.MISSING_REF, f"The remote has no {source}.")
        for name, theirs in sources.items():
            targets[name] = listing.targets.get(theirs, theirs)
            peeled.pop(name, None)
            if theirs in listing.peeled:
                peeled[name] = listing.peeled[theirs]
    return Refs(targets, peeled)
