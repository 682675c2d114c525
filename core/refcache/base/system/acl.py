"""Letting a user into all that root is about to make in a folder, by a default ACL.

Root can be killed before it hands its files over, and then nobody else could remove a folder of its making.
The ACL applies as each is made, whatever program makes it. Without ACLs, as on macOS, nothing happens.
"""

from __future__ import annotations

import os
import struct
import sys
from contextlib import suppress
from pathlib import Path

_ACCESS, _DEFAULT = "system.posix_acl_access", "system.posix_acl_default"
_VERSION, _ENTRY = struct.pack("<I", 2), "<HHI"  # a tag, permissions and an id
_OWNER, _USER, _GROUP, _MASK, _OTHERS = 1, 2, 4, 16, 32
_NO_ID, _ALL = 0xFFFFFFFF, 7
# Root needs no entry, so this one tells our ACLs from an admin's.
_OUR_MARK = (_USER, _ALL, 0)


def let_in(folder: str | Path, user_id: int) -> None:
    """The group and others get what they have in the folder itself. An admin's own ACL is left alone."""
    if _read(folder, _DEFAULT):
        return
    with suppress(OSError):
        mode = os.lstat(folder).st_mode
        users = [(_OWNER, _ALL, _NO_ID), _OUR_MARK, (_USER, _ALL, user_id)]
        rest = [(_GROUP, mode >> 3 & _ALL, _NO_ID), (_MASK, _ALL, _NO_ID), (_OTHERS, mode & _ALL, _NO_ID)]
        _write(folder, _DEFAULT, users + rest)


def drop_ours(path: str | Path) -> None:
    """Leave only the plain mode that it would have had."""
    with suppress(OSError):
        if _OUR_MARK in (entries := _read(path, _ACCESS)):
            rights = {tag: permissions for tag, permissions, _ in entries}
            rights[_GROUP] &= rights[_MASK]
            # The kernel keeps such an ACL as a mode. Unlike chmod, this follows no symlink.
            _write(path, _ACCESS, [(tag, rights[tag], _NO_ID) for tag in (_OWNER, _GROUP, _OTHERS)])
        if _OUR_MARK in _read(path, _DEFAULT):
            _write(path, _DEFAULT, [])


def _read(path: str | Path, name: str) -> list[tuple[int, ...]]:
    if sys.platform == "linux":
        with suppress(OSError):
            return list(struct.iter_unpack(_ENTRY, os.getxattr(path, name, follow_symlinks=False)[4:]))
    return []


def _write(path: str | Path, name: str, entries: list[tuple[int, int, int]]) -> None:
    if sys.platform == "linux":
        value = _VERSION + b"".join(struct.pack(_ENTRY, *entry) for entry in entries)
        os.setxattr(path, name, value, follow_symlinks=False)
