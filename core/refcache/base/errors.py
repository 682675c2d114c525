"""refcache's errors. Each has a message, a hint on what to do about it, and an exit status."""

from __future__ import annotations

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from refcache.base.old_python import StrEnum
from refcache.base.text import printable


class RefcacheError(Exception):
    """The base class of every error that refcache reports on purpose."""

    title = "Failed"
    exit_status = 1

    def __init__(self, message: str, hint: str = "") -> None:
        self.message = printable(message, keep="\n")
        self.hint = printable(hint, keep="\n")
        super().__init__(f"{self.message} {self.hint}".strip())


class InputError(RefcacheError):
    """An argument, a setting or a file that someone wrote can't be used."""

    title = "Bad input"
    exit_status = 2


class UnknownRefError(InputError):
    """The remote doesn't have a ref or commit, or not yet."""


class BusyError(RefcacheError):
    """Another process holds a lock that is needed."""

    title = "Busy"
    exit_status = 3


class CacheError(RefcacheError):
    """The cache directory can't be used. A checkout goes on without it."""

    title = "Cache fault"


class CancelledError(RefcacheError):
    title = "Cancelled"
    exit_status = 130

    def __init__(self) -> None:
        super().__init__("Interrupted.")


class Failure(StrEnum):
    ACCESS = "access"
    NOT_FOUND = "not-found"
    MISSING_REF = "missing-ref"
    NETWORK = "network"
    DISK_FULL = "disk-full"
    DAMAGE = "damage"
    OTHER = "other"


class GitError(RefcacheError):
    """Git failed. `failure` says in what way."""

    title = "Git failed"

    def __init__(self, failure: Failure, message: str, hint: str = "", *, evidence: str = "") -> None:
        super().__init__(message, hint)
        self.failure = failure
        self.evidence = evidence  # the line of git's output that shows the failure
        self.in_transfer = False  # the remote had begun to answer

    @property
    def refused(self) -> bool:
        """Whether the remote doesn't let the caller see the repository."""
        # Hosts answer 404 for a private repository that the caller may not see.
        return self.failure in (Failure.ACCESS, Failure.NOT_FOUND)

    @property
    def might_pass_otherwise(self) -> bool:
        """Whether a smaller fetch, or one into another place, could succeed."""
        ours = self.failure in (Failure.DISK_FULL, Failure.DAMAGE, Failure.OTHER)
        return ours or (self.failure is Failure.NETWORK and self.in_transfer)


def explain_fault(error: Exception, doing: str, cache_dir: str | Path | None = None) -> str:
    """`explain`, for a handler that catches everything. A bug of ours is written to the crash log.

    `doing` names the work in that log, and must not hold a secret.
    """
    # An error of a class that refcache defines was raised on purpose.
    if isinstance(error, (RefcacheError, OSError)) or type(error).__module__.startswith("refcache."):
        return explain(error)
    try:
        from refcache.base.crash_log import describe_crash, write_crash
    except ImportError:  # refcache is being upgraded or uninstalled
        log = None
    else:
        log = write_crash(describe_crash(error, doing), cache_dir)
    details = f"The details are in {log}." if log else "The crash log can't be written."
    return printable(f"This is a bug in refcache ({type(error).__name__}). {details}")


@contextmanager
def surviving_faults(doing: str, cache_dir: str | Path | None = None) -> Iterator[None]:
    """Like `suppress(Exception)`, but a bug of ours is written to the crash log."""
    try:
        yield
    except Exception as error:
        explain_fault(error, doing, cache_dir)


def explain(error: BaseException) -> str:
    """An error as one sentence for a person."""
    if not isinstance(error, OSError):
        return str(error)
    where = f": {error.filename}" if isinstance(error.filename, str) else ""
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return printable(f"The disk is full{where}.")
    return printable(f"{error.strerror or error}{where}.")
