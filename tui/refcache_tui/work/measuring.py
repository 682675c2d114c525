"""Measuring items behind the screen, so that no job has to."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable

from refcache import Cache, CancelToken, DiskItem, ItemState
from refcache.formatting import surviving_faults

_RETRY_SECONDS = 60
# Files can change with no job. A size that is older than this is shown, and measured again.
_OLD_SECONDS = 3600


class Measurer:
    """A thread that measures items with no current size. Removable ones come first, largest first."""

    def __init__(self, cache: Cache, on_size: Callable[[DiskItem], object]) -> None:
        self._cache = cache
        self._on_size = on_size
        # An item stays here until it has been measured. The last one is measured next.
        self._waiting: dict[str, DiskItem] = {}
        self._not_before: dict[tuple[str, ItemState], float] = {}
        self._changed = threading.Condition()
        self._cancel = CancelToken()
        self.thread = threading.Thread(target=self._work, daemon=True)

    def waiting(self) -> tuple[int, int]:
        """The number of waiting items, and how many of them are removable and have no current size."""
        with self._changed:
            return len(self._waiting), sum(
                not (item.measured or item.reason) for item in self._waiting.values()
            )

    def offer(self, items: Iterable[DiskItem], *, everything: bool) -> None:
        with self._changed:
            now, long_ago = time.monotonic(), time.time() - _OLD_SECONDS
            due = [
                item
                for item in items
                if everything
                or item.key in self._waiting
                or (
                    (not item.measured or 0 < item.measured_at < long_ago)
                    and self._not_before.get((item.key, item.state), 0) < now
                )
            ]
            due.sort(key=lambda item: (not item.measured, not item.reason, item.size_bytes))
            self._waiting = {item.key: item for item in due}
            self._changed.notify()

    def stop(self) -> None:
        with self._changed:
            self._cancel.cancel()
            self._changed.notify()

    def _next(self) -> DiskItem | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._cancel.cancelled)
            return None if self._cancel.cancelled else next(reversed(self._waiting.values()))

    def _work(self) -> None:
        while item := self._next():
            started = time.monotonic()
            # After a fault the item stays unmeasured, and we go on to the others.
            with surviving_faults("the UI"):
                item = self._cache.measure(item, cancel=self._cancel)
            # However often a job touches it, walking it takes at most a fifth of our time.
            is_still = item.measured and item.state is not ItemState.IN_USE
            rest = max(4 * (time.monotonic() - started), 0 if is_still else _RETRY_SECONDS)
            self._on_size(item)
            with self._changed:
                self._not_before[item.key, item.state] = time.monotonic() + rest
                self._waiting.pop(item.key, None)
