"""The refs that a workspace ends up with."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

from refcache.base.system.files import remove
from refcache.base.urls import RepoUrl
from refcache.git.configfile import Config
from refcache.git.gitdir import write_packed_refs, write_ref
from refcache.git.refs import HEADS, TAGS, Refs, Resolved
from refcache.git.runner import Git

_ORIGIN = "refs/remotes/origin/"


def _local_name(name: str) -> str:
    if name.startswith(HEADS):
        return _ORIGIN + name.removeprefix(HEADS)
    return "refs/remotes/" + name.removeprefix("refs/") if name.startswith("refs/pull/") else name


def _clash(one: str, other: str) -> bool:
    return one.startswith(f"{other}/") or other.startswith(f"{one}/")


def select_refs(
    remote: Refs, resolved: Resolved, depth: int, fetch_tags: bool, *, is_submodule: bool
) -> Refs:
    """Which of the remote's refs the workspace gets, under their local names."""
    # Git clones a submodule before it checks out the commit, so it has the default branch. `update --remote`
    # needs that.
    head = remote.head if depth == 0 or is_submodule else ""
    chosen = remote.followed()
    if depth:
        chosen = {
            name: target
            for name, target in chosen.items()
            if name == head or (name.startswith(TAGS) and (fetch_tags or name == resolved.ref))
        }
    # The job's branch `a` may have been replaced by `a/b` since, and git can't hold both.
    if resolved.ref and (resolved.ref in chosen or not any(_clash(resolved.ref, name) for name in chosen)):
        chosen.setdefault(resolved.ref, resolved.commit)
    return Refs(
        {_local_name(name): target for name, target in chosen.items()},
        {name: commit for name, commit in remote.peeled.items() if name in chosen and name.startswith(TAGS)},
        head if head in chosen else "",
    )


def write_refs(git_dir: Path, refs: Refs, resolved: Resolved, url: RepoUrl, *, is_submodule: bool) -> Config:
    """Replace all refs and HEAD. Returns the config that ties the local branch to its upstream."""
    for name in ("refs", "logs"):
        remove(git_dir / name)
    for name in (HEADS, TAGS):
        (git_dir / name).mkdir(parents=True)
    write_packed_refs(git_dir / "packed-refs", refs)
    source = f"'{resolved.ref or resolved.commit}' of {url}"
    (git_dir / "FETCH_HEAD").write_bytes(os.fsencode(f"{resolved.commit}\t\t{source}\n"))
    if refs.head:
        write_ref(git_dir, f"{_ORIGIN}HEAD", _local_name(refs.head))
    on_branch = resolved.ref.startswith(HEADS)
    if on_branch:
        branch, tip = resolved
    elif is_submodule and refs.head:
        # `git submodule update` clones first, which leaves the default branch behind.
        branch, tip = refs.head, refs.targets[_local_name(refs.head)]
    else:
        return ()
    write_ref(git_dir, branch, tip)
    if on_branch:
        write_ref(git_dir, "HEAD", branch)
    name = branch.removeprefix(HEADS)
    return ((f"branch.{name}.remote", "origin"), (f"branch.{name}.merge", branch))


def cut_history(git: Git, git_dir: Path, tips: Iterable[str], depth: int) -> None:
    """Write a `shallow` file, so that a borrowed history looks as `fetch --depth` would leave it."""
    asked = "".join(f"{tip}^{{commit}}\n" for tip in tips).encode()
    found = git.run("cat-file", "--batch-check=%(objectname)", stdin=asked).splitlines()
    level = {commit for commit in found if " " not in commit}  # a tag may point at a blob or a tree
    if depth > 1:
        listing = git.run("rev-list", "--parents", "--stdin", stdin="\n".join([*level, ""]).encode())
        parents = {commit: rest for commit, *rest in map(str.split, listing.splitlines())}
        seen = set(level)
        while level and (depth := depth - 1):
            level = {parent for commit in level for parent in parents[commit]} - seen
            seen |= level
    if level:
        (git_dir / "shallow").write_text("".join(f"{commit}\n" for commit in sorted(level)))
