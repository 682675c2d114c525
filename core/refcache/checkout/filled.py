"""A repository that has its objects and files, and awaits its refs and config."""

from __future__ import annotations

from pathlib import Path

from refcache.base.events import CacheUse
from refcache.base.lean_typing import NamedTuple
from refcache.checkout.stages.written import Written
from refcache.git.refs import Refs, Resolved


class Filled(NamedTuple):
    written: Written
    refs: Refs  # under their local names
    resolved: Resolved
    use: CacheUse
    is_stale: bool = False

    @property
    def mirror(self) -> Path | None:
        return self.written.prepared.objects.mirror
