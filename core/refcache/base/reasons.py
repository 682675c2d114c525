"""Why something stays on the disk."""

from __future__ import annotations

from dataclasses import dataclass

from refcache.base.old_python import SLOTS, StrEnum


class ItemState(StrEnum):
    IDLE = "idle"
    IN_USE = "in-use"
    PINNED = "pinned"
    KEPT = "kept"


@dataclass(frozen=True, **SLOTS)
class Reason:
    """Why an item stays."""

    state: ItemState
    summary: str  # a few words, the same for all items that stay for this reason
    detail: str = ""
    by_name: bool = False  # no rule may remove the item, but the admin may do so by name
    words: str = ""  # shown to people in place of `summary`, where JSON must keep an older wording

    @classmethod
    def in_use(cls, by: str) -> Reason:
        return cls(ItemState.IN_USE, "in use", by)

    @classmethod
    def kept(cls, summary: str, detail: str = "", *, by_name: bool = False, words: str = "") -> Reason:
        return cls(ItemState.KEPT, summary, detail, by_name, words)

    def __str__(self) -> str:
        return f"{self.summary}: {self.detail}" if self.detail else self.summary

    @property
    def labelled(self) -> str:
        """The text with the state in front, such as `kept: holds a mount (/mnt)`."""
        state = self.state.replace("-", " ")
        detail = f" ({self.detail})" if self.detail else ""
        return self.text if self.short.startswith(state) else f"{state}: {self.short}{detail}"

    @property
    def short(self) -> str:
        return self.words or self.summary

    @property
    def text(self) -> str:
        return f"{self.short}: {self.detail}" if self.detail else self.short
