"""Rules: what a prune is to reach, and which kinds it may take."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from refcache.base.old_python import KEYWORDS_ONLY
from refcache.disk.kind import ItemKind
from refcache.store.config import Borrowed, FreeSpace, Settings

ALL = "all"


@dataclass(frozen=True, **KEYWORDS_ONLY)
class Rule:
    older_than: float | None = None  # seconds since the last use
    max_size: int | None = None
    min_free: FreeSpace | None = None  # on each disk
    free_up: int | None = None  # bytes that one disk is to gain
    unreferenced: bool = False
    borrowed: Borrowed = Borrowed.KEEP
    workspaces: bool = False  # the same as "workspace" in `include`
    include: tuple[str, ...] = ()  # kinds outside the cache that may go too, or "all"
    exclude: tuple[str, ...] = ()  # kinds that may not, inside the cache or outside
    disk: str | None = None  # the only disk that `min_free` and `free_up` mean
    # Nobody watches the policy, so it leaves what was used this lately, and doesn't chase a floor.
    min_idle: float = field(default=0, compare=False)
    is_policy: bool = field(default=False, compare=False)
    # `include` is from the settings, and may have been saved before refcache knew some of the agents.
    only_set_up_agents: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, settings: Settings, borrowed: Borrowed | None = None) -> Rule:
        return cls(
            older_than=settings.max_age,
            max_size=settings.max_size,
            min_free=settings.min_free,
            borrowed=borrowed or settings.borrowed,
            workspaces=settings.workspaces,
            include=settings.include,
            min_idle=settings.min_idle,
            is_policy=True,
            only_set_up_agents=not settings.all_agents,
        )

    @property
    def is_empty(self) -> bool:
        targets = (self.older_than, self.max_size, self.min_free, self.free_up)
        return all(target is None for target in targets) and not self.unreferenced

    @property
    def included(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.include, *["workspace"] * self.workspaces)))

    def including(self, *kinds: str) -> Rule:
        return replace(self, include=(*self.include, *kinds))

    def may_take(self, kind: ItemKind) -> bool:
        wanted = kind.in_cache or ALL in self.include or kind.name in self.included
        wanted |= kind.tidies_up and bool(self.included)
        return wanted and kind.by_rule and kind.name not in self.exclude and ALL not in self.exclude
