"""Having git write tracked files."""

from __future__ import annotations

import os
from collections.abc import Collection

from refcache.base.parallel import usable_cores
from refcache.git.runner import Git


def write_files(git: Git, commit: str) -> None:
    """Make the index and the tracked files match the commit."""
    _in_parallel(git).run("read-tree", "--reset", "-u", commit)


def switch_files(git: Git, old: str, new: str) -> None:
    """Change only the files that differ between two commits, and look at no other."""
    _in_parallel(git).run("read-tree", "--reset", "-u", old, new)


def write_some_files(git: Git, paths: Collection[str]) -> None:
    """Write these files as the index has them."""
    if paths:
        listed = os.fsencode("".join(f"{path}\0" for path in sorted(paths)))
        _in_parallel(git).run("checkout-index", "--force", "--index", "-z", "--stdin", stdin=listed)


def _in_parallel(git: Git) -> Git:

    # Git before 2.32 ignores the setting and uses one worker.
    return git.configured(
        ("checkout.workers", git.machine.get("checkout.workers") or str(min(usable_cores(), 8)))
    )
