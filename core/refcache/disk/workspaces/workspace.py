"""A workspace, as `workspaces` lists it."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from refcache.base.old_python import StrEnum
from refcache.base.system.sizes import SharedFile
from refcache.base.system.users import JobUser
from refcache.store.borrowers import Borrower


class WorkspaceState(StrEnum):
    IN_USE = "in-use"
    IDLE = "idle"
    UNREACHABLE = "unreachable"  # on another host, in a container, or closed to this user


@dataclass(frozen=True)
class Workspace:
    """A job workspace, or someone's own checkout. Times are seconds since the epoch."""

    path: Path
    state: WorkspaceState
    last_accessed: float
    obstacle: str | None = None  # why it may not be removed; the part before a colon names the kind
    size_bytes: int = 0
    freeable_bytes: int = 0  # less where files have hard links elsewhere
    measured: bool = False  # False while the size is unknown, or older than the last job
    repositories: tuple[str, ...] = ()
    urls: tuple[str, ...] = ()
    job: str = ""
    host: str = ""
    own: bool = False  # not known to be a job's
    on_cache_disk: bool = True
    identity: str = field(default="", repr=False)
    user: JobUser | None = field(default=None, repr=False)  # whose rights it is removed with
    records: tuple[Path, ...] = field(default=(), repr=False)
    checkouts: tuple[Path, ...] = field(default=(), repr=False)
    shared_files: tuple[SharedFile, ...] = field(default=(), repr=False)
    measured_at: float = field(default=0, compare=False)  # 0 if it has never been walked
    build_output_bytes: int = 0  # the part of `size_bytes` that `git clean -ffdx` would remove

    @property
    def name(self) -> str:
        """Unique among workspaces and entries, as in a plan."""
        return f"{self.host}:{self.path}" if self.state is WorkspaceState.UNREACHABLE else str(self.path)

    @property
    def removable(self) -> bool:
        return self.obstacle is None

    def holds(self, borrower: Borrower) -> bool:
        """Whether emptying this workspace also removes the borrower."""
        inside = borrower.checked and f"{borrower.path}/".startswith(f"{self.path}/")
        return inside and (borrower.git_dir is not None or borrower.path != self.path)
