"""The console script. It adds `ui` and `demo` to the commands, and loads Textual only for those."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Callable
from contextlib import suppress


def _read_only(add: Callable[..., object]) -> None:
    add("--read-only", action="store_true", help="look, and change nothing")


def main() -> None:
    # Importing makes many objects and no garbage, so collections at start-up only cost time.
    gc.set_threshold(100_000)
    from refcache.cli.arguments import Command, remote_access
    from refcache.cli.main import run

    commands = {
        "ui": Command("open the terminal UI", "refcache_tui.launch:ui", (_read_only, remote_access)),
        "demo": Command("open the UI on a throwaway cache, with no network", "refcache_tui.launch:demo"),
    }
    status = run(sys.argv[1:], commands, default="ui")
    if "textual" in sys.modules:
        sys.exit(status)
    # A command has closed all that it opened, and taking the interpreter apart is a tenth of a snapshot hit.
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)
