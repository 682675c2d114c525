"""Making entries look as if they were last used long ago."""

import json
import os
import time

from refcache.base.units import DAY, format_time
from tests.support.machine import overwrite


def edit_record(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def mirror_record(mirror):
    return mirror.parent / f".refcache/records/{mirror.name}.json"


def days_ago(days):
    return format_time(time.time() - days * DAY)


def age(entry_path, days):
    if entry_path.suffix == ".git":
        edit_record(mirror_record(entry_path), last_accessed=days_ago(days))
    else:
        edit_record(entry_path / ".opkg-commit.json", lastAccessed=days_ago(days))


def backdate_objects(mirror):
    """Also rewrites the times in a cruft pack, which git keeps in a file of their own."""
    then = int(time.time() - 20 * DAY)
    for path in mirror.glob("objects/*/*"):
        if path.suffix == ".mtimes":
            data = path.read_bytes()
            overwrite(path, data[:12] + then.to_bytes(4, "big") * ((len(data) - 52) // 4) + data[-40:])
        os.utime(path, (then, then))
