"""Doing one thing on many hosts, so that a slow one holds up no other."""

from __future__ import annotations

import resource
import threading
import time
from collections.abc import Callable, Sequence

from refcache.base.events import POLL_SECONDS, CancelToken
from refcache.fleet.host import Host

# Logins cost both ends CPU, and a jump host takes only so many at once. So only this many hosts are new
# at a time, and one that takes long makes room for the next.
_MOST_NEW = 12
_NEW_FOR_SECONDS = 0.4
_FILES_FOR_EACH = 6


def on_each(
    hosts: Sequence[Host], act: Callable[[Host], object], cancel: CancelToken, at_once: int = 500
) -> None:
    """Calls `act` on a thread for each host, also after a cancel, and returns when all have ended."""
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if files != resource.RLIM_INFINITY:
        at_once = max(min(at_once, (files - 64) // _FILES_FOR_EACH), 1)
    running: dict[threading.Thread, float] = {}
    ended = threading.Event()
    faults: list[BaseException] = []

    def run(host: Host) -> None:
        try:
            act(host)
        except BaseException as fault:
            faults.append(fault)
        finally:
            ended.set()

    try:
        for host in hosts:
            while True:
                running = {thread: began for thread, began in running.items() if thread.is_alive()}
                new = sum(time.monotonic() - began < _NEW_FOR_SECONDS for began in running.values())
                if len(running) < at_once and new < _MOST_NEW:
                    break
                ended.wait(POLL_SECONDS)
                ended.clear()
            thread = threading.Thread(target=run, args=(host,), daemon=True)
            thread.start()
            running[thread] = time.monotonic()
        for thread in running:
            thread.join()
    except BaseException:
        cancel.cancel()
        for thread in running:
            thread.join()
        raise
    if faults:
        raise faults[0]
