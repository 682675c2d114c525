"""Taking the last job's files out of a directory: all of them, or without `clean` only the tracked."""

from __future__ import annotations

from refcache.base.system.files import make_accessible, read_small, remove
from refcache.checkout.stages.found import Found
from refcache.checkout.stages.indexes import submodule_contents, tracked_paths
from refcache.checkout.stages.modules import jobs_own_submodules
from refcache.checkout.stages.prepared import Objects, prepare
from refcache.checkout.tree import Tree, parents_of, remove_tracked, sweep
from refcache.git.runner import Git
from refcache.store.checkout_state import STATE_FILE


def kept_submodules(found: Found, tree: Tree) -> set[str]:
    """Each is left to its own checkout."""
    return set(tree.submodules) if found.target.wants_submodules(found.context) else set()


def new_folder_mode(found: Found) -> int:
    return (found.target.git_dir / "objects/info").stat().st_mode


def clear(found: Found, git: Git, tree: Tree, tracked: set[str]) -> None:
    """Make room for all of a commit's files."""
    if found.clean:
        kept = kept_submodules(found, tree)
        sweep(found.target.path, {".git"}, parents_of(kept), {".git", *kept}, new_folder_mode(found))
    else:
        remove_only_tracked(found, git, tree, tracked, tracked | tree.files)


def remove_only_tracked(found: Found, git: Git, tree: Tree, tracked: set[str], to_remove: set[str]) -> None:
    root, git_dir = found.target.path, found.target.git_dir
    kept = kept_submodules(found, tree) | jobs_own_submodules(root, git_dir, tree.submodules)
    make_accessible(root)
    # A file may have taken a submodule's place, so look among all that was tracked.
    inside = submodule_contents(git, root, git_dir, tracked - kept)
    remove_tracked(root, (to_remove - kept) | inside, tree.folders)


def remove_repository(found: Found, git: Git) -> None:
    """Leave none of the repository's files. Without `clean`, the job's own files stay."""
    now, root, git_dir = found.again(), found.target.path, found.target.git_dir
    if not (now.holds_this_repository or found.is_empty):
        return
    if found.clean:
        sweep(root)
        remove(git_dir)
        return
    prepare(now, Objects(sha256=b"sha256" in read_small(git_dir / "config")))
    tracked = tracked_paths(git, git_dir)
    remove_tracked(root, tracked | submodule_contents(git, root, git_dir, tracked), ())
    sweep(git_dir, [STATE_FILE], ["refcache"])
