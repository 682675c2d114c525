"""How each kind of item looks. A group has one colour on every screen, or one texture under NO_COLOR."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

from textual.content import Content

from refcache import item_kinds
from refcache_tui import look

OTHER = "other"  # the kind, and the group, of what no item accounts for
_TEXTURES = "█▓▒▌≡░"


class KindLook(NamedTuple):
    title: str
    plural: str
    group: str
    cost: str = ""
    by_rule: bool = False
    in_cache: bool = False
    inside: str = ""  # the kind whose sizes include this one's


@cache
def kind_look(name: str) -> KindLook:
    """How to draw a kind. Another host may name one that this release doesn't know."""
    kinds = item_kinds()
    kind = kinds.get(name) or next((each for each in kinds.values() if each.released_name == name), None)
    if not kind:
        title = name.title() if name == OTHER else name
        return KindLook(title, title, OTHER)
    return KindLook(kind.title, kind.plural, kind.group, kind.cost, kind.by_rule, kind.in_cache, kind.inside)


def kind_names() -> list[str]:
    return list(item_kinds())


@cache
def groups() -> tuple[str, ...]:
    return (*dict.fromkeys(kind.group for kind in item_kinds().values()), OTHER)


def colour(group: str) -> str:
    return "$group-other" if group == OTHER else f"$group-{groups().index(group) % len(_TEXTURES)}"


def swatch(group: str, width: int = 1, solid: str = "■") -> Content:
    texture = "▚" if group == OTHER else _TEXTURES[groups().index(group) % len(_TEXTURES)]
    return look.text((solid if look.has_colour() else texture) * width, colour(group))


def kind_title(name: str) -> Content:
    kind = kind_look(name)
    return look.text(kind.title, colour(kind.group))
