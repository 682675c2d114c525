"""What Python 3.9 and 3.10 lack. Long-term Linux releases ship those, and the Action must run there."""

from __future__ import annotations

import sys

from refcache.base.lean_typing import Any

if sys.version_info >= (3, 11):
    from enum import StrEnum
else:
    from enum import Enum

    class StrEnum(str, Enum):
        __str__ = str.__str__
        __format__ = str.__format__  # type: ignore[assignment]


# Options for `dataclass`. Correct code behaves the same with and without them.
SLOTS: dict[str, Any] = {"slots": True} if sys.version_info >= (3, 10) else {}
KEYWORDS_ONLY: dict[str, Any] = {"kw_only": True} if sys.version_info >= (3, 10) else {}

__all__ = ["KEYWORDS_ONLY", "SLOTS", "StrEnum"]
