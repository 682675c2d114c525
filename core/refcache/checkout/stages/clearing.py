"""Removing the last job's files, and resetting the submodules that this checkout skips.

Without `clean`, only tracked files are removed, and submodules that the job made itself stay.
"""

from __future__ import annotations

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import GitError
from refcache.base.system.files import is_real_dir, make_accessible, read_small, remove, walk_files
from refcache.checkout.gitmodules import Submodule
from refcache.checkout.stages.found import Found, lost_its_mirror
from refcache.checkout.stages.indexes import module_of, submodule_contents, tracked_paths
from refcache.checkout.stages.prepared import Objects, prepare
from refcache.checkout.tree import Tree, parents_of, remove_tracked, sweep
from refcache.git.runner import Git
from refcache.store.checkout_state import STATE_FILE


def kept_submodules(found: Found, tree: Tree) -> set[str]:
    """The submodule folders to leave alone, since each gets a checkout of its own."""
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
    # Look for submodules among all tracked paths, since the new commit may have a file where a submodule was.
    inside = submodule_contents(git, root, git_dir, tracked - kept)
    remove_tracked(root, (to_remove - kept) | inside, tree.folders)


def remove_repository(found: Found, git: Git) -> None:
    """Remove all of the repository's files. Without `clean`, the job's own files stay."""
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


def jobs_own_submodules(root: Path, git_dir: Path, paths: Iterable[str]) -> set[str]:
    """Those of these submodules that a job checked out itself, and that are still usable."""
    return {
        path
        for path in paths
        if (module := module_of(root / path, git_dir))
        and (module / "HEAD").exists()
        and not (module / "refcache").exists()
        and not lost_its_mirror(module)
    }


def reset_skipped(found: Found, git: Git, tree: Tree, wanted: list[Submodule]) -> None:
    """Reset the submodules that are not checked out. The repository's config must be complete.

    They become empty, as in a fresh clone. Without `clean`, they stay as the job left them.
    """
    root, git_dir = found.target.path, found.target.git_dir
    skipped = tree.submodules.keys() - {module.path for module in wanted}
    own = set() if found.clean else jobs_own_submodules(root, git_dir, skipped)
    if found.target.wants_submodules(found.context):
        _empty(found, git, skipped - own)
    if own:
        with suppress(GitError):
            git.with_variables(GIT_LITERAL_PATHSPECS="1").run("submodule", "--quiet", "init", "--", *own)
    modules, folders = git_dir / "modules", {module.folder for module in wanted}
    if skipped and not found.clean and is_real_dir(modules):
        for repository in _repositories_in(modules):
            if str(repository.relative_to(modules)) not in folders:
                # Keep the submodule's repository. Without it, git refuses to check out into a folder that has
                # the job's files in it.
                remove(repository if lost_its_mirror(repository) else repository / "refcache")
    elif folders and is_real_dir(modules):
        sweep(modules, folders=parents_of(folders), whole=folders)
    else:
        remove(modules)


def _empty(found: Found, git: Git, paths: set[str]) -> None:
    root = found.target.path
    if not found.clean:
        remove_tracked(root, submodule_contents(git, root, found.target.git_dir, paths), ())
    for path in paths:
        if found.clean and os.path.realpath(root / path) == str(root / path):
            remove(root / path)
        (root / path).mkdir(parents=True, exist_ok=True)


def _repositories_in(modules: Path) -> list[Path]:
    def is_outside_any(folder: os.DirEntry[str]) -> bool:
        return (above := Path(folder.path).parent) == modules or not os.path.isfile(above / "HEAD")

    heads = (file for file in walk_files(modules, is_outside_any) if file.name == "HEAD")
    return [folder for head in heads if (folder := Path(head.path).parent) != modules]
