"""One repository's directory: resetting what the last job left, and writing the new state.

Nothing that a job could have changed is believed. The git directory is made anew, and the index is
replaced by the copy that we saved, so every file touched since then shows as changed.
"""

from __future__ import annotations

import os
import time
from pathlib import Path

from refcache.checkout.indexes import recipe_for, saved_indexes, submodule_contents, tracked_paths
from refcache.checkout.tree import Tree, change_times, parents_of, read_tree, remove_tracked, sweep
from refcache.errors import Failure, GitError
from refcache.git.configfile import Config, origin_url, read_config_text
from refcache.git.gitdir import create_git_dir, write_alternates, write_config, write_files, write_ref
from refcache.git.runner import Git
from refcache.store.checkout_state import read_state, write_state
from refcache.store.files import is_real_dir, make_accessible, read_small, remove, scan
from refcache.urls import RepoUrl

_OWN_OBJECTS = ("objects/pack", *(f"objects/{number:02x}" for number in range(256)))


class Workspace:
    def __init__(
        self, url: RepoUrl, path: Path, git_dir: Path, *, clean: bool, sparse: str, cone: bool
    ) -> None:
        self.url = url
        self.path = path
        self.git_dir = git_dir
        self.incoming = git_dir / "incoming"
        self.sparse = sparse
        self._cone = cone
        self._state = read_state(git_dir) if is_real_dir(git_dir) else {}
        previous = origin_url(read_config_text(git_dir)) if is_real_dir(git_dir) else None
        self.holds_this_repository = url.identity == self._state.get(
            "repository", previous and previous.identity
        )
        self.was_empty = not scan(path) and not os.path.lexists(git_dir)
        # As with actions/checkout, another repository's files go even without `clean`.
        self._clean = clean or not self.holds_this_repository
        self._tracked_before: set[str] | None = None
        self._written: tuple[str, str] | None = None  # commit and recipe, once we have written files
        self._config: Config = ()
        self._change_times: dict[str, int] = {}
        self.tree: Tree | None = None

    def lost_its_mirror(self) -> bool:
        lines = read_small(self.git_dir / "objects/info/alternates").splitlines()
        return self.holds_this_repository and any(not os.path.exists(line) for line in lines)

    def has_objects_from(self, source: str) -> bool:
        """Objects are worth keeping only if a fetch of the same depth and filter brought them."""
        return bool(source) and self.holds_this_repository and self._state.get("source") == source

    def claim(self) -> None:
        """Make sure that there is a git directory, and that a new one is known as ours."""
        if not is_real_dir(self.git_dir):
            remove(self.git_dir)
            (self.git_dir / "refcache").mkdir(parents=True)
        make_accessible(self.git_dir)

    def reset(
        self, git: Git, *, sha256: bool, source: str, mirror: Path | None = None, extended: bool = False
    ) -> None:
        """Make the git directory anew. `source` describes a fetch that has just filled `incoming`."""
        self.claim()
        whole = {"modules", "refcache"} if self.holds_this_repository else set()
        files = {"index"} if self.holds_this_repository else set()
        if source:
            whole.add(self.incoming.name)
        if self.has_objects_from(source):
            whole.update(_OWN_OBJECTS, ["lfs/objects"])
        sweep(self.git_dir, files, (parents_of(whole) | {"refcache"}) - whole, whole)
        if (self.git_dir / "index").is_symlink():
            remove(self.git_dir / "index")
        (self.git_dir / "refcache").mkdir(exist_ok=True)
        self.remember(repository=self.url.identity, source=source)
        write_state(self.git_dir, self._state)
        self.holds_this_repository = True
        self._config = (
            *create_git_dir(self.git_dir, sha256=sha256, extended=extended),
            *self._link_to_superproject(),
            *self._sparse_config(),
            ("gc.auto", "0"),
            ("remote.origin.url", self.url.text),
            ("remote.origin.fetch", "+refs/heads/*:refs/remotes/origin/*"),
        )
        self.write_config(())
        if mirror:
            write_alternates(self.git_dir, mirror / "objects")
        if self._tracked_before is None:
            self._tracked_before = set() if self._clean else tracked_paths(git, self.git_dir)
        remove(self.git_dir / "index")

    def write_config(self, extra: Config) -> None:
        write_config(self.git_dir, (*self._config, *extra))

    def remember(self, **facts: object) -> None:
        """Facts for `release` and the next checkout. They are written by `reset`."""
        self._state |= facts

    def forget_objects(self) -> None:
        self._state.pop("source", None)

    def _link_to_superproject(self) -> Config:
        if self.git_dir == self.path / ".git":
            return ()
        make_accessible(self.path)
        remove(self.path / ".git")
        (self.path / ".git").write_bytes(os.fsencode(f"gitdir: {os.path.relpath(self.git_dir, self.path)}\n"))
        return (("core.worktree", os.path.relpath(self.path, self.git_dir)),)

    def _sparse_config(self) -> Config:
        if not self.sparse:
            return ()
        (self.git_dir / "info/sparse-checkout").write_bytes(os.fsencode(self.sparse))
        return (("core.sparseCheckout", "true"), ("core.sparseCheckoutCone", str(self._cone).lower()))

    def look_ahead(self, git: Git, commit: str) -> None:
        """Do the reading that placing a commit near this one will need. Nothing is changed."""
        self.tree = read_tree(git, commit)
        if not self.was_empty:
            self._change_times = change_times(self.path, self.tree.files)

    def place(self, git: Git, commit: str, *, lfs: bool, keep_submodules: bool) -> None:
        """Make the files those of the commit. It may be called again, if the first commit was a guess."""
        if self._written and self._written[0] == commit:
            return
        write_ref(self.git_dir, "HEAD", commit)
        self.tree = tree = read_tree(git, commit, self.tree)
        recipe = recipe_for(self.path, self.git_dir, tree, lfs=lfs, clean=self._clean)
        incremental = self._restore_index(recipe)
        if not self.was_empty or self._written:
            self._clear(git, tree, incremental, keep_submodules)
        try:
            write_files(git, commit)
        except GitError as error:
            if not incremental or error.failure not in (Failure.DAMAGE, Failure.OTHER):
                raise
            # The fault may be the index's, so try without it before blaming the objects.
            remove(self.git_dir / "index")
            self._clear(git, tree, False, keep_submodules)
            write_files(git, commit)
        finally:
            self.was_empty = False
        self._written = (commit, recipe)

    def _restore_index(self, recipe: str) -> bool:
        """Whether unchanged files can stay: git doesn't rewrite them when only their conversion changes."""
        index, saved = self.git_dir / "index", self.git_dir / f"refcache/index-{recipe}"
        usable = False
        if self._written and self._written[1] == recipe and index.exists():
            # Nobody has touched the files, so git needn't read those that are as new as the index.
            os.utime(index, (time.time() + 2,) * 2)
            usable = True
        elif saved.is_file() and not saved.is_symlink():
            os.replace(saved, index)
            usable = True
        for stale in saved_indexes(self.git_dir):
            remove(stale)
        if self.sparse or not usable:
            remove(index)
        return usable and not self.sparse

    def _clear(self, git: Git, tree: Tree, incremental: bool, keep_submodules: bool) -> None:
        submodules = set(tree.submodules) if keep_submodules else set()
        files = self._untouched(tree.files) if incremental else set()
        if self._clean:
            folders = tree.folders if incremental else parents_of(submodules)
            new_folder_mode = (self.git_dir / "hooks").stat().st_mode
            sweep(self.path, files | {".git"}, folders, {".git", *submodules}, new_folder_mode)
        else:
            tracked = self._tracked_before or set()
            doomed = (tracked | tree.files) - files
            make_accessible(self.path)
            # A file may have taken a submodule's place, so look among all that was tracked.
            inside = submodule_contents(git, self.path, self.git_dir, tracked - submodules)
            remove_tracked(self.path, (doomed - submodules) | inside, tree.folders)

    def _untouched(self, files: set[str]) -> set[str]:
        """Git compares whole seconds, so it would miss a chmod made right after the last checkout."""
        if self._written:
            return files
        indexed_at = (self.git_dir / "index").stat().st_mtime_ns
        times = self._change_times | change_times(self.path, files - self._change_times.keys())
        return files - {path for path, changed_at in times.items() if changed_at > indexed_at}

    def empty_submodules(self, git: Git, paths: set[str]) -> None:
        """Leave these as a fresh clone leaves a submodule that it skips."""
        if not self._clean:
            remove_tracked(self.path, submodule_contents(git, self.path, self.git_dir, paths), ())
        for path in paths:
            if self._clean and os.path.realpath(self.path / path) == str(self.path / path):
                remove(self.path / path)
            (self.path / path).mkdir(parents=True, exist_ok=True)

    def save_index(self) -> None:
        if not self._written or self.sparse:
            return
        index, saved = self.git_dir / "index", self.git_dir / f"refcache/index-{self._written[1]}"
        saved.write_bytes(index.read_bytes())
        # Git tells by the index's time which files could have changed without showing it.
        status = index.stat()
        os.utime(saved, ns=(status.st_atime_ns, status.st_mtime_ns))

    def start_over(self) -> None:
        """Forget a failed attempt, so that the next one checks every file."""
        self._written = self.tree = None
        self._change_times = {}

    def withdraw(self, git: Git) -> None:
        """Leave none of the repository's files. Without `clean`, the job's own files stay."""
        if not (self.holds_this_repository or self.was_empty):
            return
        if self._clean:
            sweep(self.path)
            remove(self.git_dir)
        else:
            self.reset(git, sha256=b"sha256" in read_small(self.git_dir / "config"), source="")
            tracked = self._tracked_before or set()
            remove_tracked(self.path, tracked | submodule_contents(git, self.path, self.git_dir, tracked), ())
            sweep(self.git_dir, ["refcache/state.json"], ["refcache"])
