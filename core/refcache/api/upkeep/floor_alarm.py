"""Deciding from a disk's free space when the watcher starts a round, and when it had better wait."""

from __future__ import annotations

from refcache.base.units import MINUTE
from refcache.disk.disks import Disk
from refcache.store.config import FreeSpace

_FIRST_PAUSE, _LONGEST_PAUSE = 2, 10 * MINUTE
# The longest pause is shorter on a disk that is too full for any job. We must soon notice when the job that
# filled it ends.
_LONGEST_PAUSE_WHEN_FULL = 30
_SOON = 5


class FloorAlarm:
    """Decides when one disk needs a round. All times come from a monotonic clock."""

    def __init__(self) -> None:
        self._pause = self._quiet_until = 0.0
        self._after_last_round: Disk | None = None
        self._last_look: tuple[float, int] | None = None
        self.is_falling_fast = False  # at this rate the disk is below its floor within seconds

    def rings(self, disk: Disk, floor: FreeSpace, now: float) -> bool:
        """Whether a round should start now: the disk is below its floor, and no pause is in force."""
        self._note_rate(disk, floor, now)
        if not disk.is_below(floor):
            self._pause = self._quiet_until = 0
            return False
        before = self._after_last_round
        if before and (
            disk.free_bytes < before.free_bytes // 2 or disk.free_inodes < before.free_inodes // 2
        ):
            # The policy may take more from a disk that is much fuller.
            self._pause = self._quiet_until = 0
        return now >= self._quiet_until

    def note_round(self, disk: Disk, floor: FreeSpace, now: float, *, freed_something: bool) -> None:
        """Record a round's result.

        After each round that couldn't help, the pause before the next one doubles.
        """
        self._after_last_round = disk
        if freed_something or not disk.is_below(floor):
            self._pause = 0
        else:
            longest = _LONGEST_PAUSE_WHEN_FULL if disk.stops_jobs(floor) else _LONGEST_PAUSE
            self._pause = min(max(self._pause * 2, _FIRST_PAUSE), longest)
        self._quiet_until = now + self._pause

    def _note_rate(self, disk: Disk, floor: FreeSpace, now: float) -> None:
        then, free_then = self._last_look or (now, disk.free_bytes)
        rate = (free_then - disk.free_bytes) / (now - then) if now > then else 0
        above_floor = disk.free_bytes - floor.of(disk.total_bytes)
        self.is_falling_fast = rate * _SOON > (above_floor if above_floor > 0 else disk.free_bytes)
        self._last_look = now, disk.free_bytes
