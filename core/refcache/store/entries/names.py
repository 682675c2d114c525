"""Finding a repository by what a person calls it."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.urls import redact
from refcache.git.auth import Credentials, locate
from refcache.store.entries.entry import Repository

_MOST_NAMED = 5


def is_address(text: str) -> bool:
    """Whether it names one repository in full, and so can't be a part of a name."""
    return "://" in text or "@" in text or text.startswith(("/", "./", "../", "~/"))


def find_repository(
    text: str, cached: Mapping[str, Repository], root: Path, credentials: Credentials, by_part: bool
) -> Repository:
    if text in cached:
        return cached[text]
    try:
        url = locate(text, credentials)
    except InputError:
        if is_address(text) or not _having(text, cached):
            if by_part and not is_address(text):
                raise _absent(redact(text), root) from None
            raise
        url = None
    if url and url.identity in cached:
        return cached[url.identity]
    names = [] if is_address(text) else _having(text, cached)
    if by_part and len(names) == 1:
        return cached[names[0]]
    if not names:
        raise _absent(str(url), root)
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    raise InputError(
        f"'{text}' is only a part of a name.", f"Give the whole: {', '.join(names[:_MOST_NAMED])}{more}."
    )


def _having(part: str, cached: Mapping[str, Repository]) -> list[str]:
    """`eslint` means eslint/eslint rather than eslint/espree too."""
    part = part.casefold().removesuffix(".git")
    names = sorted(name for name in cached if part and part in name.casefold())
    return [name for name in names if name.casefold().removesuffix(".git").endswith(f"/{part}")] or names


def _absent(name: str, root: Path) -> InputError:
    return InputError(f"{name} is not in the cache {root}.", "`refcache list` shows what is.")
