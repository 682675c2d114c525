"""What all repositories of one checkout share, and what is particular to each: the top one or a submodule."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.lean_typing import NamedTuple
from refcache.base.urls import RepoUrl
from refcache.checkout.credentials import Secrets
from refcache.checkout.options import CheckoutOptions, Submodules
from refcache.checkout.tree import parents_of
from refcache.git.auth import Access
from refcache.git.configfile import Config, render_config
from refcache.git.machine import MachineConfig
from refcache.git.refs import Wanted
from refcache.git.runner import git_version
from refcache.store.directory import Store


class Sparse(NamedTuple):
    """The patterns of a sparse checkout."""

    patterns: str
    cone_mode: bool

    @classmethod
    def parse(cls, entries: Sequence[str], cone_mode: bool) -> Sparse | None:
        """Parse the sparse-checkout entries. Returns None if there are none, which means a full checkout."""
        lines = [line.strip() for entry in entries for line in entry.splitlines() if line.strip()]
        patterns = _cone_patterns(lines) if cone_mode else lines
        return cls("".join(f"{pattern}\n" for pattern in patterns), cone_mode) if lines else None

    def write(self, git_dir: Path) -> Config:
        """Write the patterns, and return the settings to add to the repository's config."""
        (git_dir / "info/sparse-checkout").write_bytes(os.fsencode(self.patterns))
        config = (("core.sparseCheckout", "true"), ("core.sparseCheckoutCone", str(self.cone_mode).lower()))
        if git_version() < (2, 25):
            return config
        # Write the settings where `git sparse-checkout` keeps them, so that its `disable` command works.
        (git_dir / "config.worktree").write_bytes(render_config(config))
        return (("extensions.worktreeConfig", "true"),)


def _cone_patterns(lines: list[str]) -> list[str]:
    wanted = {_cone_folder(line) for line in lines} - {"."}
    cones = sorted(folder for folder in wanted if not parents_of([folder]) & wanted)
    patterns = ["/*", "!/*/"]
    for parent in sorted(parents_of(cones)):
        patterns += (f"/{_escape(parent)}/", f"!/{_escape(parent)}/*/")
    patterns += (f"/{_escape(folder)}/" for folder in cones)
    return patterns


def _cone_folder(line: str) -> str:
    folder = os.path.normpath(line.strip("/") or ".")
    if folder.startswith("!") or re.search(r"[*?]", folder) or folder.split("/")[0] == "..":
        raise InputError(
            f"The sparse-checkout entry '{line}' is not a directory of the repository.",
            "For patterns, turn sparse-checkout-cone-mode off.",
        )
    return folder


def _escape(folder: str) -> str:
    return re.sub(r"([\[\\])", r"\\\1", folder)


class CheckoutContext(NamedTuple):
    options: CheckoutOptions
    url: RepoUrl
    path: Path
    store: Store
    cached: bool  # False if the cache is off or can't be used
    access: Access
    secrets: Secrets
    lock: int | None

    @property
    def depth(self) -> int:
        if self.options.fetch_depth is not None:
            return self.options.fetch_depth
        # With the cache a job gets all history, so it also gets that when the cache fails.
        return 0 if self.options.use_cache else 1


class Target(NamedTuple):
    """One repository to check out: the top one, or a submodule."""

    url: RepoUrl
    wanted: Wanted
    path: Path
    git_dir: Path
    level: int = 0  # 0 for the top
    sparse: Sparse | None = None
    # The superproject's config. It is None if conditional settings could differ for this repository.
    machine: MachineConfig | None = None

    def wants_submodules(self, context: CheckoutContext) -> bool:
        mode = context.options.submodules
        return mode is Submodules.RECURSIVE or (mode is Submodules.DIRECT and self.level == 0)

    def usable_filter(self, spec: str | None) -> str | None:
        """The filter to use, or None.

        Submodules are never filtered, and older git can't fetch a missing file into a shallow clone.
        """
        return spec if self.level == 0 and git_version() >= (2, 25) else None


def filter_config(spec: str | None) -> Config:
    """How git records a partial clone."""
    return (("remote.origin.promisor", "true"), ("remote.origin.partialclonefilter", spec)) if spec else ()
