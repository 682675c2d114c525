"""Any other agent: the admin names its workspaces with `workspace-dirs`, and it may call `job start`."""

from __future__ import annotations

import glob
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import filterfalse
from pathlib import Path

from refcache.agents.agent import Agent, Job, JobFolder
from refcache.agents.machine import Machine
from refcache.base.system.users import JobUser
from refcache.base.text import printable
from refcache.store.directory import Store


class Folders(Agent):
    """The patterns of `workspace-dirs` that start in one folder."""

    kind = "folders"
    title = "agent of"
    is_known_to_old_policies = True

    def __init__(self, path: Path, machine: Machine, patterns: list[str]) -> None:
        """`patterns` are relative to `path`."""
        super().__init__(path, machine)
        self._patterns = patterns

    @classmethod
    def find(cls, machine: Machine) -> Iterator[Agent]:
        patterns: dict[Path, list[str]] = {}
        for pattern in map(os.path.expanduser, machine.settings.workspace_dirs):
            steps = Path(pattern).parts
            fixed = next((at for at, step in enumerate(steps) if glob.has_magic(step)), len(steps) - 1)
            top = Path(os.path.realpath(Path(*steps[:fixed]) if fixed else "/"))
            patterns.setdefault(top, []).append(os.path.join(*steps[fixed:]))
        return (cls(top, machine, below) for top, below in patterns.items())

    @cached_property
    def name(self) -> str:
        return printable(", ".join(str(self.path / pattern) for pattern in self._patterns))

    @cached_property
    def user(self) -> JobUser:
        return next(iter(self.users), None) or super().user

    @property
    def users(self) -> list[JobUser]:
        return list(dict.fromkeys(self._owners.values()))

    @property
    def home(self) -> Path | None:
        return None

    @cached_property
    def work_folders(self) -> list[Path]:
        return []

    def bins(self) -> list[Path]:
        return []

    def workspaces(self) -> Iterator[JobFolder]:
        for folder, owner in self._owners.items():
            yield JobFolder(folder, proof=folder, owner=owner, is_emptied=True)

    def running_jobs(self) -> Iterator[Job]:
        """The agent may never call `job start`, and then only its processes show a job."""
        for folder, owner in self._owners.items():
            if process := self.machine.references.process_in(folder):
                yield Job(self, owner.uid, process.started, f"{process} in {folder}", (folder,))

    @cached_property
    def _owners(self) -> dict[Path, JobUser]:
        """Each matching folder, with the user whose rights it is emptied with."""
        author, found = _author_of_settings(self.machine.store), {}
        for pattern in self._patterns:
            matches = glob.glob(os.path.join(glob.escape(str(self.path)), pattern))
            for match in filterfalse(self.machine.skips, matches):
                with suppress(OSError):
                    status = os.lstat(match)
                    # A job may have put a link where the pattern matches.
                    if stat.S_ISDIR(status.st_mode) and os.path.realpath(match) == match:
                        found[Path(match)] = author or JobUser.owning(status)
        return {path: user for path, user in sorted(found.items()) if self.machine.may_look_at(path)}


def _author_of_settings(store: Store) -> JobUser | None:
    """Return a user with the rights of those who can write the settings, or None if only root can.

    Jobs can write their cache's settings, so root must follow those settings with no more rights than jobs
    have.
    """
    with suppress(OSError):
        status = store.home.stat()
        if status.st_uid:
            return JobUser.owning(status)
        if status.st_mode & 0o022:
            return JobUser.nobody(status.st_gid)
    return None
