"""The state that a checkout saves in its own git directory. Don't trust it: the job could have changed it."""

from __future__ import annotations

import json
from pathlib import Path

from refcache.base.system.files import Record, make_accessible, read_record, remove

STATE_FILE = "refcache/state.json"


def read_state(git_dir: Path) -> Record:
    return read_record(git_dir / STATE_FILE)


def write_state(git_dir: Path, state: Record) -> None:
    path = git_dir / STATE_FILE
    path.parent.mkdir(exist_ok=True)
    make_accessible(path.parent)
    remove(path)
    path.write_text(json.dumps(state))
