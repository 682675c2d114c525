"""The third stage: the files are those of a commit. Files that were right already stay untouched."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from refcache.base.errors import Failure, GitError
from refcache.base.events import CacheUse
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import remove
from refcache.checkout.stages.clearing import clear
from refcache.checkout.stages.indexes import drop_indexes, save_index, tracked_paths
from refcache.checkout.stages.inspected import Inspected, inspect, trust_times
from refcache.checkout.stages.prepared import Prepared
from refcache.checkout.stages.recipe import recipe_for
from refcache.checkout.stages.updating import update_files
from refcache.checkout.tree import Tree, read_tree
from refcache.git.gitdir import write_ref
from refcache.git.refs import Refs, Resolved
from refcache.git.runner import Git
from refcache.git.writing import switch_files, write_files


class Written(NamedTuple):
    prepared: Prepared
    commit: str
    tree: Tree | None  # None if nothing needed it: the directory was empty, and submodules are skipped
    recipe: str
    is_whole: bool = True  # every file had to be written

    def save_index(self) -> None:
        target = self.prepared.found.target
        if not target.sparse:
            save_index(target.git_dir, self.recipe, self.commit)


def write(prepared: Prepared, git: Git, commit: str, before: Inspected | None = None) -> Written:
    """Write a commit's files. Pass `before` if the directory has been inspected already."""
    found = prepared.found
    write_ref(found.target.git_dir, "HEAD", commit)
    if found.is_empty:
        _write_every_file(prepared, git, commit)
        tree = read_tree(git, commit) if found.target.wants_submodules(found.context) else None
        return Written(prepared, commit, tree, recipe_for(prepared, tree))
    before = before or inspect(found, git)
    tree = read_tree(git, commit, before.tree if before else None)
    written = Written(prepared, commit, tree, recipe_for(prepared, tree))
    tracked = set() if found.clean else tracked_paths(git, found.target.git_dir)
    if before and (before.saved.recipe, before.tree.conversions) == (written.recipe, tree.conversions):
        try:
            update_files(prepared, git, before, tree, tracked)
            return written._replace(is_whole=False)
        except GitError as error:
            # The saved index may be what is damaged, so write all files without it before we blame the
            # objects.
            if error.failure not in (Failure.DAMAGE, Failure.OTHER):
                raise
    _write_all(prepared, git, tree, tracked)
    return written


def move_on(guess: Written, git: Git, commit: str) -> Written:
    """Switch to the real commit, after a guessed one was written into an empty directory."""
    if guess.commit == commit:
        return guess
    target = guess.prepared.found.target
    write_ref(target.git_dir, "HEAD", commit)
    old = guess.tree or read_tree(git, guess.commit)
    tree = read_tree(git, commit, old)
    if old.conversions == tree.conversions and not target.sparse:
        trust_times(target.git_dir / "index")  # nobody has touched the files
        switch_files(git, old.commit, commit)
    else:
        _write_all(guess.prepared, git, tree, set())
    return guess._replace(commit=commit, tree=tree)


def _write_all(prepared: Prepared, git: Git, tree: Tree, tracked: set[str]) -> None:
    git_dir = prepared.found.target.git_dir
    remove(git_dir / "index")
    clear(prepared.found, git, tree, tracked)
    drop_indexes(git_dir)
    _write_every_file(prepared, git, tree.commit)


def _write_every_file(prepared: Prepared, git: Git, commit: str) -> None:
    if tip_pack := prepared.objects.tip_pack:
        try:
            return write_files(git.with_variables(GIT_ALTERNATE_OBJECT_DIRECTORIES=str(tip_pack)), commit)
        except GitError:
            with suppress(OSError):
                remove(tip_pack)  # it may be damaged, and the mirror must not be blamed for that
    return write_files(git, commit)


class Filled(NamedTuple):
    """A repository that has its objects and files, but not yet its refs and config."""

    written: Written
    refs: Refs  # under their local names
    resolved: Resolved
    use: CacheUse
    is_stale: bool = False

    @property
    def mirror(self) -> Path | None:
        return self.written.prepared.objects.mirror
