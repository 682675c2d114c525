"""Whether an item is safe to remove, as a word for its row and as a sentence."""

from __future__ import annotations

from textual.content import Content

from refcache import DiskItem, ItemState
from refcache.formatting import count
from refcache_tui import look
from refcache_tui.widgets.kinds import OTHER, kind_look

_STYLES = {
    ItemState.IDLE: "",
    ItemState.IN_USE: look.IN_USE,
    ItemState.PINNED: look.SPECIAL,
    ItemState.KEPT: look.MUTED,
}


def item_state(item: DiskItem, room: int) -> Content:
    """An item's state, followed by its reason if both fit."""
    state, reason = item.state.replace("-", " "), item.reason
    if not reason:
        users = look.used_by(len(item.dependents))
        return look.text(users if item.dependents and len(users) <= room else state)
    why = reason.detail if item.state is ItemState.IN_USE else reason.short
    if item.kind == OTHER or why in ("", state) or len(f"{state}: {why}") > room:
        return look.text(state, _STYLES[item.state])
    return look.line((state, _STYLES[item.state]), (f": {why}", look.MUTED))


def verdict(item: DiskItem, *, read_only: bool = False) -> Content:
    reason = item.reason
    if item.kind == OTHER:
        advice = item.cost or look.line(("enter", look.KEY), " shows what these files are.")
        return look.line(("refcache never deletes these. ", "bold"), advice)
    if not reason and item.dependents:
        users = count(len({dependent.path for dependent in item.dependents}), "idle workspace")
        return look.text(f"Used by {users}, which must be removed or detached first.")
    if not reason:
        return look.line(("Safe to remove. ", look.GOOD), item.cost or kind_look(item.kind).cost)
    if item.state is ItemState.PINNED:
        until = "." if read_only else look.line(" until ", ("p", look.KEY), " unpins it.")
        return look.line(("Pinned:", look.SPECIAL), " nothing removes it", until)
    if item.state is ItemState.IN_USE:
        return look.line(("In use: ", look.IN_USE), look.from_home(reason.detail or reason.short))
    if reason.by_name:
        return look.line(
            ("Prune leaves it, ", "bold"),
            ("d", look.KEY),
            (" removes it: ", "bold"),
            look.from_home(reason.text),
        )
    return look.line(("Kept: ", "bold"), look.from_home(reason.text))
