"""Items: things that take space on a disk and could be removed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from refcache.base.old_python import KEYWORDS_ONLY, SLOTS, StrEnum
from refcache.base.reasons import ItemState, Reason
from refcache.base.system.sizes import SharedFile, bytes_of_file
from refcache.store.config import Borrowed

PINNED = Reason(ItemState.PINNED, "pinned")
GONE = Reason.kept("already gone")
USED_SINCE = Reason.kept("used since the plan was made")


class SparedError(Exception):
    """An item is needed after all."""

    def __init__(self, reason: Reason, item: DiskItem | None = None) -> None:
        """Pass `item` if the only problem is that the plan had the wrong time for its last use."""
        super().__init__(str(reason))
        self.reason, self.item = reason, item


class Expense(StrEnum):
    """What it costs to lose an item. A plan takes items in the order of these values."""

    GARBAGE = "garbage"  # every plan removes it
    NOTHING = "nothing"  # no job has to download or build anything to replace it
    REBUILD = "rebuild"


class Dependent(NamedTuple):
    """A directory that needs an item."""

    path: Path
    ends_with: Path | None  # the need ends if a folder above this path is removed; None if unknown
    detachable: bool


class Need(NamedTuple):
    """Something that points into an item, and would break without it."""

    reason: Reason
    source: str | None  # the link or file; None for a variable
    holder: str | None  # the key of the idle item that contains the source; removing it ends the need


def why_borrowed(dependents: Sequence[Dependent], borrowed: Borrowed) -> Reason | None:
    if not dependents or borrowed is Borrowed.FORCE:
        return None
    paths = listed(str(dependent.path) for dependent in dependents)
    if borrowed is Borrowed.KEEP:
        return Reason.kept("borrowed", paths, words="used by a workspace")
    return None if all(each.detachable for each in dependents) else Reason.kept("can't be detached", paths)


def listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    return ", ".join(distinct[:3]) + (f" and {len(distinct) - 3} more" if len(distinct) > 3 else "")


class Slice(NamedTuple):
    """A piece of an item that an age rule may take without the rest."""

    last_accessed: float
    size_bytes: int
    freeable_bytes: int


class Inner(NamedTuple):
    """A part of an item that can be removed separately, such as a workspace's build output."""

    kind: str
    size_bytes: int
    freeable_bytes: int
    inodes: int
    expense: Expense = Expense.REBUILD
    cost: str = ""


@dataclass(frozen=True, **KEYWORDS_ONLY, **SLOTS)
class DiskItem:
    """Something on a disk that could be removed. Times are seconds since the epoch."""

    kind: str
    key: str  # unique among the items of all kinds, and the same from one look to the next
    name: str  # for people
    disk: str  # the `path` of its Disk
    path: Path | None = None
    size_bytes: int = 0  # as `du` counts it
    freeable_bytes: int = 0  # what the disk gains if only this item is removed
    last_accessed: float = 0  # 0 if that is unknown
    reason: Reason | None = None
    measured: bool = True  # False while the size is unknown, or may have changed
    estimated: bool = False  # the bytes freed are known only by asking the disk after the removal
    expense: Expense = Expense.REBUILD
    cost: str = ""  # what it costs to lose this item, if that differs from its kind's `cost`
    inodes: int = field(default=0, repr=False)  # the inodes that the disk gains if this goes
    # The part of its hard-linked files' size that is attributed to their links outside this item.
    others_bytes: int = field(default=0, repr=False)
    sudo_bytes: int = field(default=0, repr=False)  # the extra bytes that root could free
    shared: tuple[SharedFile, ...] = field(default=(), repr=False)
    # The key of an item whose removal also removes this one.
    part_of: str | None = field(default=None, repr=False)
    slices: tuple[Slice, ...] = field(default=(), repr=False)
    dependents: tuple[Dependent, ...] = field(default=(), repr=False)
    detached_bytes: int = field(default=0, repr=False)  # what its dependents keep if they are detached
    unreferenced: bool = field(default=False, repr=False)  # `--unreferenced` takes it
    # The size rules spare the item for this many seconds after a use.
    grace: float = field(default=0, repr=False)
    # The repositories that the item comes from. An item in the cache is removed after the items outside the
    # cache that come from the same repository.
    repositories: tuple[str, ...] = field(default=(), repr=False)
    # why removing it frees little, if not because of hard links
    frees_little: Reason | None = field(default=None, repr=False)
    pin_key: str = field(default="", repr=False)  # set if several items share one pin
    # The time of its last walk; 0 if its size is known without a walk.
    measured_at: float = field(default=0, compare=False)
    large_files: tuple[tuple[str, int], ...] = field(default=(), repr=False)  # paths and bytes, at that walk
    detail: object = field(default=None, repr=False, compare=False)  # for the kind's own use
    min_idle_applies: bool = field(default=True, repr=False)  # False if no later job could use it
    # The agent that must be set up before a policy saved by an earlier release may take this item.
    awaits_setup: str = field(default="", repr=False)
    source: object = field(default=None, repr=False, compare=False)  # see `handler_of`
    needed_by: tuple[Need, ...] = field(default=(), repr=False)
    where: str = ""  # the end of its name, if that says which agent has it
    # A part that can be removed separately. Its bytes are included in this item's, so no report lists it, and
    # no sum counts it twice.
    inner: Inner | None = field(default=None, repr=False)
    is_inner: bool = field(default=False, repr=False)  # its bytes are among those of `part_of`

    @property
    def what(self) -> str:
        """Its name without `where`."""
        return self.name.removesuffix(f", {self.where}")

    @property
    def inner_part(self) -> DiskItem | None:
        """The `inner` part as an item of its own.

        It is a copy of this item, so the same guards protect it.
        """
        if not (inner := self.inner):
            return None
        return replace(
            self,
            kind=inner.kind,
            key=self.inner_key or "",
            size_bytes=inner.size_bytes,
            freeable_bytes=inner.freeable_bytes,
            inodes=inner.inodes,
            expense=inner.expense,
            cost=inner.cost,
            others_bytes=0,
            sudo_bytes=0,
            shared=(),
            source=None,
            inner=None,
            part_of=self.key,
            is_inner=True,
        )

    @property
    def inner_key(self) -> str | None:
        return f"{self.inner.kind}:{self.key}" if self.inner else None

    @property
    def key_in_report(self) -> str:
        """Its own key, or for an inner part that of the item around it."""
        return self.part_of if self.is_inner and self.part_of else self.key

    @property
    def build_output_bytes(self) -> int:
        return self.inner.size_bytes if self.inner else 0

    @property
    def costs_nothing(self) -> bool:
        return self.expense is not Expense.REBUILD

    @property
    def state(self) -> ItemState:
        return self.reason.state if self.reason else ItemState.IDLE

    def has_changed_size(self) -> bool:
        """Whether one of its largest files has grown, shrunk or gone since its last walk."""
        return any(bytes_of_file(path) != size for path, size in self.large_files)

    @property
    def is_empty(self) -> bool:
        return self.measured and not (self.size_bytes or self.inodes or self.estimated or self.reason)

    @property
    def own_bytes(self) -> int:
        """Its size with each hard-linked file split among its names, so that sums count a byte once."""
        return self.size_bytes - self.others_bytes
