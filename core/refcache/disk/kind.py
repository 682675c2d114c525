"""The interface of a kind of item. No code outside a kind's own module knows the kind by name."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, NamedTuple

from refcache.agents.agent import Agent
from refcache.base.reasons import Reason
from refcache.base.system.mounts import upwards
from refcache.base.system.pointer_search import Area, Pointer
from refcache.disk.host import LocalHost
from refcache.disk.item import GONE, PINNED, USED_SINCE, DiskItem, SparedError, why_borrowed
from refcache.store.config import Borrowed


class Removal(NamedTuple):
    """What a removal did."""

    size_bytes: int
    freed_bytes: int  # ignored for an estimated item, where the disk is asked instead
    sudo_bytes: int = 0  # the bytes that we couldn't delete, but root could


@dataclass(frozen=True)
class Terms:
    """What a plan allows for one item."""

    by_name: bool = False  # someone chose it, so it goes even if it was used recently
    borrowed: Borrowed = Borrowed.KEEP
    unused_since: float | None = None  # only slices that were last used before this go
    idle_since: float = float("inf")  # it goes only if it hasn't been used since this time


class ItemKind(ABC):
    name: ClassVar[str]  # in flags, settings and JSON
    title: ClassVar[str]  # the label of one row, at most 9 terminal cells wide
    plural: ClassVar[str]
    group: ClassVar[str]  # kinds of one group share a colour
    cost: ClassVar[str]  # a sentence that says what it costs to lose one item
    in_cache: ClassVar[bool] = False  # it counts toward `max-size`, and needs no `include`
    by_rule: ClassVar[bool] = True  # False if its items go only by name
    # Its items are left over from removing other items, so a rule that includes any kind includes this one.
    tidies_up: ClassVar[bool] = False
    slow: ClassVar[bool] = False  # `find` waits for another program, so it runs in a background thread
    # A link, a script or a setting may point into an item, and would break without it.
    may_be_pointed_into: ClassVar[bool] = False
    inside: ClassVar[str] = ""  # the kind whose items have this kind's as their `inner` part
    released_name: ClassVar[str] = ""  # what a plan's JSON calls it, if not `name`

    @abstractmethod
    def find(self, host: LocalHost) -> Iterator[DiskItem]:
        """Find this kind's items, with the sizes that are already known.

        It must not measure or change anything.
        """

    def why_needed(self, item: DiskItem, host: LocalHost) -> Reason | None:
        return item.reason

    def search_areas(self, host: LocalHost) -> Iterable[tuple[Path, Area]]:
        """Folders of this kind that the search for pointers is to enter, or to skip."""
        return ()

    def is_needed_by(self, item: DiskItem, pointer: Pointer, host: LocalHost) -> bool:
        """Whether the item must stay because of `pointer`, which leads into it from outside."""
        return True

    def measure(self, item: DiskItem, host: LocalHost) -> DiskItem:
        return item

    @abstractmethod
    def remove(self, item: DiskItem, host: LocalHost, terms: Terms) -> Removal:
        """Remove an item that has just passed `recheck`. Raise SparedError if it turns out to be needed."""

    def note_job_end(self, host: LocalHost, started: float) -> None:  # noqa: B027
        """Record what a job used, for a kind that keeps its own times of last use.

        This runs at the end of every job, so it must be quick.
        """

    def folders(self, item: DiskItem, host: LocalHost) -> list[Path]:
        """The folders that hold the item's bytes. Exploring the rest of the disk leaves them out."""
        return [item.path] if item.path else []

    def holds(self, item: DiskItem, path: str, host: LocalHost) -> bool:
        """Whether removing the item would remove this real path.

        A removal may leave some of the files below the item's own path.
        """
        if (memo := ("folders", item.key)) not in host.memo:
            host.memo[memo] = set(map(str, self.folders(item, host)))
        return not host.memo[memo].isdisjoint(upwards(path))

    def released_view(self, item: DiskItem) -> object:
        """Return the Entry, Workspace or Leftover that stands for this item in a line of a plan."""
        return item.detail

    def agents_behind(self, item: DiskItem, host: LocalHost) -> list[Agent]:
        """Return the agents that are our only evidence that this is an item.

        The list is empty if the item would be found without any agent.
        """
        return []

    def awaits_setup(self, item: DiskItem, host: LocalHost) -> str:
        """The name of an agent that has to be set up before an earlier release's policy may take this."""
        agents = self.agents_behind(item, host)
        if any(agent.is_known_to_old_policies or agent.path in host.set_up_folders for agent in agents):
            return ""
        return agents[0].name if agents else ""

    def look_again(self, item: DiskItem, host: LocalHost) -> LocalHost:
        """A new look at the machine before the item is removed.

        It may be limited to what concerns this item.
        """
        return host.again()

    def is_last_resort(self, item: DiskItem, host: LocalHost) -> bool:
        """Whether it may go despite `min-idle`, once its disk is so full that no job can start."""
        return False

    def find_again(self, item: DiskItem, host: LocalHost) -> DiskItem | None:
        return next((found for found in self.find(host) if found.key == item.key), None)

    def judged(self, item: DiskItem, host: LocalHost) -> DiskItem:
        """The item, with `reason` set if it must stay."""
        reason = PINNED if host.is_pinned(item, in_cache=self.in_cache) else self.why_needed(item, host)
        reason = reason or next((need.reason for need in item.needed_by if not need.holder), None)
        return item if reason == item.reason else replace(item, reason=reason)

    def recheck(self, planned: DiskItem, host: LocalHost, terms: Terms) -> DiskItem:
        """Return the item as it is now, or raise SparedError if it is needed. The plan may be minutes old."""
        if not (found := self.find_again(planned, host)):
            raise SparedError(GONE)
        # The plan may have expected a pointer to be removed with another item. If the pointer is still there,
        # it keeps this item.
        needs = (need for need in planned.needed_by if not need.source or os.path.lexists(need.source))
        found = replace(
            found, source=planned.source, needed_by=tuple(need._replace(holder=None) for need in needs)
        )
        item = self.judged(found, host)
        if item.reason and not (terms.by_name and item.reason.by_name):
            raise SparedError(item.reason)
        if reason := why_borrowed(item.dependents, terms.borrowed):
            raise SparedError(reason)
        if not terms.by_name and terms.unused_since is None and item.last_accessed > terms.idle_since + 0.001:
            raise SparedError(USED_SINCE, item)
        return item
