"""The workspaces of other agents, which the setting `workspace-dirs` names."""

from __future__ import annotations

import glob
import os
import stat
from collections.abc import Callable
from contextlib import suppress
from itertools import filterfalse
from pathlib import Path

from refcache.agents.github.discovery import may_look_at
from refcache.base.system.users import JobUser
from refcache.store.directory import Store


def listed_directories(store: Store, skips: Callable[[str], bool]) -> dict[Path, JobUser]:
    """With the user whose rights each is emptied with. A job may have put a link where a glob matches."""
    found = {}
    author = _author_of_settings(store)
    for pattern in map(os.path.expanduser, store.settings.workspace_dirs):
        steps = Path(pattern).parts
        fixed = next((at for at, step in enumerate(steps) if glob.has_magic(step)), len(steps) - 1)
        top = os.path.realpath(Path(*steps[:fixed]) if fixed else "/")
        for match in filterfalse(skips, glob.glob(os.path.join(glob.escape(top), *steps[fixed:]))):
            with suppress(OSError):
                status = os.lstat(match)
                if stat.S_ISDIR(status.st_mode) and os.path.realpath(match) == match:
                    found[Path(match)] = author or JobUser.owning(status)
    return {path: user for path, user in sorted(found.items()) if may_look_at(store, path)}


def _author_of_settings(store: Store) -> JobUser | None:
    """Jobs can write their cache's settings, so root must do no more on their word than they could."""
    with suppress(OSError):
        status = store.home.stat()
        if status.st_uid:
            return JobUser.owning(status)
        if status.st_mode & 0o022:
            return JobUser.nobody(status.st_gid)
    return None
