"""A default ACL that gives a user access to everything that root is about to create in a folder.

Root gives its files to the cache's owner afterwards, but may be killed before it does. Without the ACL,
nobody but root could then remove them. Where there are no ACLs, as on macOS, these functions do nothing.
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
# An entry for root has no effect, so we add one to tell our ACLs from an admin's.
_OUR_MARK = (_USER, _ALL, 0)


def let_in(folder: str | Path, user_id: int) -> None:
    """Set the default ACL, unless an admin has set one.

    The group and others keep the folder's own permissions.
    """
    if _read(folder, _DEFAULT):
        return
    with suppress(OSError):
        mode = os.lstat(folder).st_mode
        users = [(_OWNER, _ALL, _NO_ID), _OUR_MARK, (_USER, _ALL, user_id)]
        rest = [(_GROUP, mode >> 3 & _ALL, _NO_ID), (_MASK, _ALL, _NO_ID), (_OTHERS, mode & _ALL, _NO_ID)]
        _write(folder, _DEFAULT, users + rest)


def drop_ours(path: str | Path) -> None:
    """Remove an ACL that `let_in` caused, and leave the plain mode that the path would have had."""
    with suppress(OSError):
        if _OUR_MARK in (entries := _read(path, _ACCESS)):
            rights = {tag: permissions for tag, permissions, _ in entries}
            rights[_GROUP] &= rights[_MASK]
            # The kernel stores an ACL with only these entries as a plain mode. Unlike chmod, this follows no
            # symlink.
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
