"""The console script. It adds `ui` and `demo` to the commands, and loads Textual only for those."""

from __future__ import annotations

import gc
import os
import sys
from contextlib import suppress


def main() -> None:
    # Importing makes many objects and no garbage, so collections at start-up only cost time.
    gc.set_threshold(100_000)
    from refcache.cli.commands import Command
    from refcache.cli.main import run

    commands = {
        "ui": Command("refcache_tui.commands.ui", "open the terminal UI"),
        "demo": Command("refcache_tui.commands.demo", "try the UI on a made-up machine, with no network"),
    }
    status = run(sys.argv[1:], commands, default="ui")
    if "textual" in sys.modules:
        sys.exit(status)
    # The command has closed all that it opened, so skip Python's shutdown. That would take a tenth of a
    # snapshot hit's time.
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)
