"""Putting an answer's pack and index straight into the job's repository, as git's helper for dumb HTTP does.

Indexing is most of a clone's time, and the mirror has done it once. Git then checks that nothing is missing.
"""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import GitError
from refcache.base.events import Work
from refcache.git.machine import Machine
from refcache.git.runner import Git
from refcache.intercept.answer import Answer, Span
from refcache.system.files import unique_name

_SMALLEST_PACK = 200_000  # git indexes less in the time that our questions take
# With these, indexing does more than make the index, or objects belong elsewhere.
_SWITCHES = (".fsckobjects", ".promisor", "core.sharedrepository", ".partialclone", ".compatobjectformat")
_VARIABLES = ("GIT_OBJECT_DIRECTORY", "GIT_COMMON_DIR", "GIT_QUARANTINE_PATH")


def deliver(answer: Answer, wanted: str) -> bytes:
    """Returns a pack of just `wanted`, for git to be sent instead. Nothing if it must be sent the whole."""
    if not (answer.pack and answer.pack_index and answer.pack.size >= _SMALLEST_PACK):
        return b""
    placed: list[Path] = []
    try:
        if not (git := _in_the_jobs_repository()):
            return b""
        folder = git.run("rev-parse", "--git-path", "objects/pack").removesuffix("\n")
        name = f"pack-{answer.pack.last(len(wanted) // 2).hex()}"
        # In git's order: a pack counts once its index is there.
        for span, file in ((answer.pack, f"{name}.pack"), (answer.pack_index, f"{name}.idx")):
            if not (target := Path(folder, file)).exists():
                _copy(span, target)
                placed.append(target)
        # This also shows that git finds the objects there. An empty pack would stay in a clone for good.
        return os.fsencode(git.run("pack-objects", "--quiet", "--stdout", stdin=f"{wanted}\n".encode()))
    except (OSError, GitError):
        for target in reversed(placed):
            with suppress(OSError):
                target.unlink()
        return b""


def _in_the_jobs_repository() -> Git | None:
    """None if git should index the pack itself."""
    if not os.environ.get("GIT_DIR") or any(name in os.environ for name in _VARIABLES):
        return None
    git = Git(Work()).at(Path(os.path.abspath(os.environ["GIT_DIR"]))).plain()
    machine = Machine.parse(git.run("config", "--list", "-z"))
    return None if any(machine.switch(key) for key, _ in machine.settings if key.endswith(_SWITCHES)) else git


def _copy(span: Span, target: Path) -> None:
    # Under this name, `git gc` takes what a killed job has left.
    temporary = target.with_name(f"tmp_pack_{unique_name()}")
    try:
        with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o444), "wb") as file:
            file.writelines(span.chunks())
            file.flush()
            os.fsync(file.fileno())  # as git does, before a ref names the objects
        os.rename(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
