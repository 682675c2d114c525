"""Rules: what a prune is to reach, and which kinds it may take."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from refcache.base.old_python import KEYWORDS_ONLY
from refcache.base.units import format_age, format_size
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
    workspaces: bool = False  # like "workspace" in `include`, but never removes the build output alone
    include: tuple[str, ...] = ()  # kinds outside the cache that may go too, or "all"
    exclude: tuple[str, ...] = ()  # kinds that may not, inside the cache or outside
    disk: str | None = None  # if set, `min_free` and `free_up` apply only to this disk
    # The policy runs unattended, so it is more careful. It keeps what was used within `min_idle`, and gives
    # up early on a floor that is out of reach.
    min_idle: float = field(default=0, compare=False)
    is_policy: bool = field(default=False, compare=False)
    # `include` is from the settings, and may have been saved before refcache knew some of the agents.
    only_set_up_agents: bool = field(default=False, compare=False)
    is_saved: bool = field(default=False, compare=False)  # the policy, or a rule that upkeep derives from it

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
            is_saved=True,
        )

    @property
    def is_empty(self) -> bool:
        targets = (self.older_than, self.max_size, self.min_free, self.free_up)
        return all(target is None for target in targets) and not self.unreferenced

    def describe(self) -> str:
        """Its goals, in the words of the settings."""
        goals = {
            "free-up": None if self.free_up is None else format_size(self.free_up),
            "min-free": self.min_free,
            "max-age": None if self.older_than is None else format_age(self.older_than),
            "max-size": None if self.max_size is None else format_size(self.max_size),
        }
        return ", ".join(f"{name} {value}" for name, value in goals.items() if value is not None)

    @property
    def included(self) -> tuple[str, ...]:
        kinds = (*self.include, "workspace") if self.workspaces else self.include
        return tuple(dict.fromkeys(kinds))

    def including(self, *kinds: str) -> Rule:
        return replace(self, include=(*self.include, *kinds))

    def may_take(self, kind: ItemKind) -> bool:
        if kind.inside and kind.name not in self.included and kind.inside in self.exclude:
            return False
        wanted = kind.in_cache or ALL in self.include or kind.name in self.included
        # `workspaces` doesn't imply build output, because programs that use it expect each line of a plan to
        # have a workspace or an entry.
        wanted |= kind.inside in self.include or (kind.tidies_up and bool(self.included))
        return wanted and kind.by_rule and kind.name not in self.exclude and ALL not in self.exclude

    def needs_to_name(self, kind: ItemKind, kinds: Mapping[str, ItemKind]) -> bool:
        """Whether `include` must list this kind to express this rule.

        Implied kinds are left out, because earlier releases refuse a name that they don't know.
        """
        is_implied = kind.in_cache or kind.tidies_up or (kind.inside and self.may_take(kinds[kind.inside]))
        return self.may_take(kind) and not is_implied
