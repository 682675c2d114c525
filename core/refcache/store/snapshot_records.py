"""Reading a snapshot's folder and record, whether we or OpenPackage wrote them."""

from __future__ import annotations

import os
import re
from pathlib import Path

from refcache.base.system.files import Record, read_small


def checked_out_commit(folder: str | Path) -> str | None:
    """The snapshot's HEAD, read without git."""
    head = read_small(f"{folder}/.git/HEAD").strip()
    if head.startswith(b"ref: refs/") and b".." not in head and b"\0" not in head:
        name = head[5:]
        packed = re.search(rb"(?m)^(\w+) %s$" % re.escape(name), read_small(f"{folder}/.git/packed-refs"))
        head = read_small(f"{folder}/.git/{os.fsdecode(name)}").strip() or (packed[1] if packed else b"")
    return head.decode() if len(head) in (40, 64) and not head.strip(b"0123456789abcdef") else None


def recorded_commit(record: Record) -> str | None:
    """The commit of a valid record. OpenPackage records only 7 digits of it."""
    commit = record.get("commit")
    if not isinstance(commit, str) or len(commit) < 7 or commit.strip("0123456789abcdef"):
        return None
    return commit if isinstance(record.get("url"), str) else None
