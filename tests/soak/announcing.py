"""Runs refcache, and tells the soak when its work begins, so that no kill is spent on Python's start.

The arguments are a pipe, a line to write to it, the soak's disk, a stage and refcache's own command line.
"""

import os
import sys
from contextlib import suppress

from refcache.base.system.tree_deletion import DOOMED_PREFIX
from refcache_tui.main import main

pipe, line, disk, stage, *sys.argv = sys.argv[1:]
is_told = False


def begins_stage(event, arguments):
    if stage == "removal":
        return event == "os.rename" and os.path.basename(arguments[1]).startswith(DOOMED_PREFIX)
    return event in ("open", "os.scandir", "os.mkdir") and str(arguments[0]).startswith(disk)


def announce(event, arguments):
    global is_told
    if not is_told and begins_stage(event, arguments):
        is_told = True
        with suppress(OSError), open(pipe, "w") as soak:
            print(line, file=soak)


sys.addaudithook(announce)
sys.exit(main())
