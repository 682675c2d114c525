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
    by_name: bool = False  # no rule takes it, but the admin may
    words: str = ""  # the summary for people, where JSON has to keep an older one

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
        """The text, led by the state where it doesn't begin so."""
        state = self.state.replace("-", " ")
        detail = f" ({self.detail})" if self.detail else ""
        return self.text if self.short.startswith(state) else f"{state}: {self.short}{detail}"

    @property
    def short(self) -> str:
        return self.words or self.summary

    @property
    def text(self) -> str:
        return f"{self.short}: {self.detail}" if self.detail else self.short
