"""Keeping a runner's listener alive on a full disk.

A listener that can't write its log never finishes the job that it is reporting, and takes no other until
it is restarted. So the blocks for its next lines are set aside while there is room.
"""

from __future__ import annotations

import os
import stat
from contextlib import suppress

from refcache.agents.github.runner import Runner
from refcache.base.system.files import is_real_dir, scan

_RESERVED_BYTES = 1 << 20
_KEEP_SIZE = 1  # FALLOC_FL_KEEP_SIZE: the file's length stays, so the listener goes on where it was


def reserve_log_room(runner: Runner) -> None:
    import ctypes

    with suppress(OSError, AttributeError):
        logs = scan(folder) if is_real_dir(folder := runner.directory / "_diag") else []
        # The names have the time in them, so the last is the one in use.
        if not (log := max((file.path for file in logs if file.name.startswith("Runner_")), default=None)):
            return
        with open(os.open(log, os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "wb", buffering=0) as file:
            status = os.fstat(file.fileno())
            if stat.S_ISREG(status.st_mode) and status.st_uid == runner.user.uid:
                start, length = ctypes.c_int64(status.st_size), ctypes.c_int64(_RESERVED_BYTES)
                ctypes.CDLL(None).fallocate64(file.fileno(), _KEEP_SIZE, start, length)
