"""What a checkout is asked to do, and what it reports."""

from __future__ import annotations

import re
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.events import CacheUse
from refcache.base.lean_typing import Any, NamedTuple
from refcache.base.old_python import StrEnum
from refcache.store.config import OnMiss
from refcache.store.mirrors.refresh import Refresh


class Submodules(StrEnum):
    NONE = "false"
    DIRECT = "true"
    RECURSIVE = "recursive"


class CheckoutOptions(NamedTuple):
    """The inputs of actions/checkout, and ours, under the same names."""

    ref: str | None = None
    commit: str | None = None
    path: str | Path | None = None
    workspace: str | Path | None = None
    use_cache: bool = True
    dissociate: bool = False
    fetch_depth: int | None = None  # The default is 0 (all history) with a cache, and 1 without.
    fetch_tags: bool = False
    clean: bool = True
    submodules: Submodules = Submodules.NONE
    lfs: bool = False
    sparse_checkout: tuple[str, ...] = ()
    sparse_checkout_cone_mode: bool = True
    filter: str | None = None
    persist_credentials: bool = True
    set_safe_directory: bool = True
    refresh: Refresh = Refresh.ALWAYS
    stale_if_error: bool = False
    await_ref: bool = False  # try again for a while if the remote lacks the commit or the full ref
    on_miss: OnMiss | None = None  # None follows the setting

    def checked(self) -> CheckoutOptions:
        """These options, with enums in place of strings. Raises InputError if they can't be used."""
        choices: dict[str, Any] = {}
        for name, kind in (("submodules", Submodules), ("refresh", Refresh), ("on_miss", OnMiss)):
            if (value := getattr(self, name)) is None and kind is OnMiss:
                continue
            try:
                choices[name] = kind(str(value).lower())
            except ValueError:
                raise InputError(
                    f"{name.replace('_', '-')} can't be '{value}'.", f"Give one of {', '.join(kind)}."
                ) from None
        if self.fetch_depth is not None and not 0 <= self.fetch_depth < 2**31:
            raise InputError(
                f"fetch-depth can't be {self.fetch_depth}.", "Give 0 for all history, or a count."
            )
        if self.filter and not re.fullmatch(
            r"blob:none|blob:limit=\d+[kmgKMG]?|tree:\d+|object:type=\w+|(sparse:oid=|combine:)\S+",
            self.filter,
        ):
            raise InputError(f"'{self.filter}' is not a git filter.", "Give one such as blob:none or tree:0.")
        if choices["refresh"] is Refresh.NEVER and not self.use_cache:
            raise InputError("Refresh 'never' needs a cache to check out from.")
        return self._replace(**choices)


class CheckoutResult(NamedTuple):
    path: Path
    commit: str
    ref: str  # The ref as given. It is the default branch if none was given, and empty for a SHA.
    mirror: Path | None
    cache: CacheUse
    stale: bool = False  # a remote failed, and the cache answered in its place
