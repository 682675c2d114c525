"""The second stage: a git directory as `git init` makes it, with none of the last job's config or hooks."""

from __future__ import annotations

import os
from pathlib import Path

from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import is_real_dir, make_accessible, read_small, remove, scan
from refcache.checkout.stages.found import Found, claim
from refcache.checkout.stages.indexes import JOBS_INDEX
from refcache.checkout.tree import parents_of, sweep
from refcache.git.configfile import Config
from refcache.git.gitdir import (
    copy_template,
    create_git_dir,
    read_ref,
    write_alternates,
    write_config,
    write_ref,
)
from refcache.store.borrowers import workspace_tag
from refcache.store.checkout_state import write_state

# Where a fetch without the cache lands first.
INCOMING = "incoming"
_OWN_OBJECTS = ("objects/pack", *(f"objects/{number:02x}" for number in range(256)))


class Objects(NamedTuple):
    """Where a repository's objects come from."""

    sha256: bool
    mirror: Path | None = None
    source: str = ""  # describes a fetch that has just filled INCOMING
    partial: Config = ()
    tip_pack: Path | None = None  # has some of the mirror's objects in a form that is quicker to read


class Prepared(NamedTuple):
    found: Found
    objects: Objects
    config: Config
    template_config: bytes

    def write_config(self, extra: Config = ()) -> None:
        write_config(self.found.target.git_dir, (*self.config, *extra), self.template_config)


def prepare(found: Found, objects: Objects) -> Prepared:
    target = found.target
    claim(target.git_dir)
    _clear_git_dir(found, objects)
    _save_state(found, objects)
    config = (
        *create_git_dir(target.git_dir, sha256=objects.sha256, extended=bool(objects.partial)),
        *_link_to_superproject(target.path, target.git_dir),
        ("gc.auto", "0"),
        ("remote.origin.url", target.url.text),
        ("remote.origin.fetch", "+refs/heads/*:refs/remotes/origin/*"),
    )
    template_config = copy_template(found.remote.machine.template, target.git_dir)
    if target.sparse:
        config += target.sparse.write(target.git_dir)
    prepared = Prepared(found, objects, config, template_config)
    # With a mirror, leave the partial clone's config out for now. A missing object then shows as damage, and
    # git doesn't fetch it.
    prepared.write_config(() if objects.mirror else objects.partial)
    if objects.mirror:
        write_alternates(target.git_dir, objects.mirror / "objects")
    return prepared


def _clear_git_dir(found: Found, objects: Objects) -> None:
    git_dir = found.target.git_dir
    whole = {"modules", "refcache"} if found.holds_this_repository else set()
    if objects.source:
        whole.add(INCOMING)
    if found.has_objects_from(objects.source):
        whole.update(_OWN_OBJECTS, ["lfs/objects"])
    if not found.clean:
        whole.add("lfs/objects")
        if _detach_worktrees(git_dir):
            whole.update(_OWN_OBJECTS, ["worktrees"])
    sweep(git_dir, () if found.clean else {"index"}, (parents_of(whole) | {"refcache"}) - whole, whole)
    (git_dir / "refcache").mkdir(exist_ok=True)
    make_accessible(git_dir / "refcache")
    # Keep the job's index under another name. Without `clean`, it tells which of the files are tracked.
    if (index := git_dir / "index").is_file() and not index.is_symlink():
        remove(git_dir / JOBS_INDEX)
        index.rename(git_dir / JOBS_INDEX)
    remove(index)


def _detach_worktrees(git_dir: Path) -> bool:
    """Point the job's linked worktrees at commits, since its branches are about to go.

    Returns whether there are any.
    """
    worktrees = scan(git_dir / "worktrees") if is_real_dir(git_dir / "worktrees") else []
    for worktree in (Path(entry.path) for entry in worktrees if entry.is_dir(follow_symlinks=False)):
        head = os.fsdecode(read_small(worktree / "HEAD")).strip()
        if head.startswith("ref: ") and (commit := read_ref(git_dir, head[5:])):
            write_ref(worktree, "HEAD", commit)
    return bool(worktrees)


def _save_state(found: Found, objects: Objects) -> None:
    """Save the state that `release` and the next checkout need."""
    context, target = found.context, found.target
    state = found.state | {"repository": target.url.identity, "source": objects.source}
    if target.level == 0:
        state["secrets"] = str(context.secrets.folder)
        state["cache"] = str(context.store.root) if context.cached else None
        state["tag"] = workspace_tag(context.path)
    write_state(target.git_dir, state)


def _link_to_superproject(path: Path, git_dir: Path) -> Config:
    if git_dir == path / ".git":
        return ()
    make_accessible(path)
    remove(path / ".git")
    (path / ".git").write_bytes(os.fsencode(f"gitdir: {os.path.relpath(git_dir, path)}\n"))
    return (("core.worktree", os.path.relpath(path, git_dir)),)
