"""The frame around every use of a mirror: keep it from removal, and rebuild it once if it is damaged."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from refcache.base.errors import BusyError, Failure, GitError
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.git.refs import Refs
from refcache.store import locks
from refcache.store.mirrors.build import rebuild
from refcache.store.mirrors.mirror import Mirror

if TYPE_CHECKING:
    from typing import TypeVar

    T = TypeVar("T")


def with_mirror(
    mirror: Mirror, use: Callable[[Refs | None, bool], T], *, may_rebuild: bool = True, checked: bool = True
) -> T:
    """Call `use` with the mirror's refs (None if there is no mirror yet) and whether it was just rebuilt.

    Unless they are to be `checked` first, `use` must call `check_refs`.
    """
    with locks.using(mirror.store, mirror.key, mirror.git.work):
        generation = mirror.generation() if mirror.exists() else None
        try:
            if generation is not None and may_rebuild and mirror.record().get("damage"):
                raise GitError(Failure.DAMAGE, f"The mirror of {mirror.url} was found damaged.")
            return use(_open(mirror, checked), False)
        except GitError as error:
            if error.failure is not Failure.DAMAGE or not may_rebuild:
                raise
            mirror.git.work.warn(f"{error.message} Rebuilding it.", mirror.url.text)
        rebuild(mirror, generation)
        return use(_open(mirror, checked), True)


def _open(mirror: Mirror, checked: bool) -> Refs | None:
    if not mirror.exists():
        return None
    refs = mirror.refs(checked=checked)
    if not mirror.adopted:
        # Whoever is writing now adopts it, and a hit must not wait for them.
        with suppress(BusyError), mirror.writing("adopt", timeout=0):
            mirror.adopt(mirror.path)
            mirror.note()
    return refs
