"""Emptying a workspace: first by rename, then by deleting, and both as the job's user."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

from refcache.base.errors import CacheError
from refcache.base.events import Work
from refcache.store.directory import Store
from refcache.system import deleting
from refcache.system.users import JobUser


@contextmanager
def opened(path: Path) -> Iterator[int]:
    descriptor = os.open(path, deleting.FOLDER)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def empty(store: Store, user: JobUser, folder: int, gate: int, bin_name: str, work: Work) -> list[str]:
    """Leave nothing in `folder`. Returns what failed. `delete_emptied` then deletes what was moved out."""
    with ExitStack() as stack:
        emptied = None
        with suppress(OSError):
            store.make_dir(store.emptied)
            emptied = stack.enter_context(opened(store.emptied))
        held = [folder, gate, *([] if emptied is None else [emptied])]
        # This step is given no `work`: once begun, it ends, even if we are killed.
        problems = user.run(partial(deleting.set_aside, folder, emptied, bin_name), keep=held)
        return problems + user.run(partial(deleting.delete_doomed, folder), work, keep=held)


def delete_emptied(path: Path, work: Work) -> None:
    """Delete what was taken out of a workspace, as the user who took it."""
    if not os.path.lexists(path):
        return
    user = JobUser.behind(path.lstat())
    if not (user and user.within_our_rights):
        raise CacheError(f"{path} is not known to be this user's to delete.")
    with opened(path.parent) as parent:
        raise_if_any(user.run(partial(deleting.delete, parent, [path.name]), work, [parent]), path.parent)


def raise_if_any(problems: list[str], folder: Path) -> None:
    if problems:
        raise CacheError(f"Can't delete {folder}/{problems[0].rstrip('.')}.")
