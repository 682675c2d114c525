"""Doing one thing to many repositories, where one failure doesn't stop the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from refcache.base.errors import CacheError, CancelledError, RefcacheError, explain
from refcache.base.events import CacheUse, Level, Work


@dataclass(frozen=True)
class Outcome:
    """How warming, maintaining, exporting or importing went for one repository."""

    url: str
    summary: str
    path: Path | None = None
    cache: CacheUse | None = None
    error: RefcacheError | None = None


def attempt(url: str, work: Work, action: Callable[[], Outcome]) -> Outcome:
    try:
        outcome = action()
    except CancelledError:
        raise
    except (RefcacheError, OSError) as error:
        known = error if isinstance(error, RefcacheError) else CacheError(explain(error))
        outcome = Outcome(url, str(known), error=known)
    work.say(Level.RESULT, f"{url}: {'failed' if outcome.error else outcome.summary}", url)
    return outcome
