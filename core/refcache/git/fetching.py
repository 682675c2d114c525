"""Fetching into refs whose names the file system may be unable to hold as files."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from refcache.base.errors import Failure, GitError
from refcache.git.gitdir import ignores_case, write_packed_refs
from refcache.git.refs import Refs, is_commit_id
from refcache.git.remote import fetch, list_remote, read_refs
from refcache.git.runner import Git
from refcache.system.files import remove, scan

_IDS_PER_FETCH = 5000  # well within the limit on arguments


def fetch_refs(
    git: Git,
    refspecs: Sequence[str],
    *options: str,
    remote: str = "",
    before_retry: Callable[[], None] | None = None,
) -> None:
    """Git stores each fetched ref as a file. Where that fails or would mix up two names, we pack them."""
    assert git.git_dir

    def download(sources: Sequence[str]) -> None:
        fetch(git, sources, *options, remote=remote, before_retry=before_retry)

    if not ignores_case(git.git_dir) or (git.git_dir / "reftable").exists():
        try:
            return download(refspecs)
        except GitError as error:
            if not re.search("File name too long|exists; cannot create", error.evidence):
                raise
            git.work.warn(
                f"{git.url} has a ref that git can't update on this disk ({error.evidence}).", git.url
            )
    old = read_refs(git)
    new = _expected(old, list_remote(git, everything=True), refspecs)
    wanted = sorted({target for name, target in new.targets.items() if old.targets.get(name) != target})
    for start in range(0, len(wanted), _IDS_PER_FETCH):
        download(wanted[start : start + _IDS_PER_FETCH])
    return _replace_refs(git.git_dir, new)


def _expected(old: Refs, listing: Refs, refspecs: Sequence[str]) -> Refs:
    """The refs after a fetch that prunes. Each refspec is forced, and has a star at its end or none."""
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


def _replace_refs(git_dir: Path, refs: Refs) -> None:
    write_packed_refs(git_dir / "packed-refs.new", refs)
    os.replace(git_dir / "packed-refs.new", git_dir / "packed-refs")
    # A file outranks a packed ref, and on this disk may stand for another name.
    for kind in scan(git_dir / "refs"):
        for entry in scan(kind.path) if kind.is_dir(follow_symlinks=False) else [kind]:
            remove(entry.path)
