"""Finding this machine's GitHub runners, whether or not they were set up."""

from __future__ import annotations

import glob
import os
from pathlib import Path

from refcache.runners.runner import Runner, listeners
from refcache.store.directory import Store
from refcache.system.files import read_record, scan

_USUAL_PLACES = ("~/actions-runner*", "/home/*/actions-runner*", "/opt/actions-runner*")


def find_runners(store: Store) -> list[Runner]:
    """Those that were set up for this cache, those that are running, and those in the usual places."""
    usual = (
        Path(os.path.realpath(path))
        for place in _USUAL_PLACES
        for path in glob.glob(os.path.expanduser(place))
    )
    found = {
        *_recorded_runners(store),
        *map(Runner, (*usual, *(listener.directory for listener in listeners()))),
    }
    return [runner for runner in sorted(found) if runner.exists]


def _recorded_runners(store: Store) -> list[Runner]:
    records = (read_record(file.path) for file in scan(store.home / "runners"))
    return [
        Runner(Path(str(record.get("path"))))
        for record in records
        if record.get("host") == os.uname().nodename
    ]
