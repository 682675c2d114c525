"""Forking a child that only makes system calls. That is safe even while other threads run."""

from __future__ import annotations

import gc
import os
import signal
import warnings
from collections.abc import Callable, Collection
from contextlib import suppress


def fork(action: Callable[[], object], keep: Collection[int]) -> int:
    """Run `action` in a child that has only the descriptors in `keep`, and return the child's id.

    `action` must not import anything. A Ctrl-C that is meant for us doesn't reach the child.
    """
    with warnings.catch_warnings():
        # The child makes system calls and no more, so other threads' locks don't matter to it.
        warnings.simplefilter("ignore", DeprecationWarning)
        if child := os.fork():
            return child
    try:
        gc.disable()
        os.setsid()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)
        for descriptor in {*map(int, os.listdir("/dev/fd"))} - {*keep}:
            with suppress(OSError):
                os.close(descriptor)
        action()
    finally:
        os._exit(0)
