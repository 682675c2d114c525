"""An id for a directory that differs if it is deleted and made again.

The inode number alone is reused at once.
"""

from __future__ import annotations

import fcntl
import os
import sys
from contextlib import suppress
from pathlib import Path

from refcache.base.system.files import unique_name

_GET_GENERATION = 0x80087601  # FS_IOC_GETVERSION
_ATTRIBUTE = "user.refcache.identity"


def directory_identity(path: Path, *, mark: bool = False) -> str:
    """The directory's id, or an empty string if `path` is not a directory.

    With `mark`, a file system that has no generation numbers gets an extended attribute with a random id.
    """
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    except PermissionError:
        raise
    except OSError:
        return ""
    try:
        return identity_of(descriptor, mark=mark)
    finally:
        os.close(descriptor)


def identity_of(descriptor: int, *, mark: bool = False) -> str:
    status = os.fstat(descriptor)
    if sys.platform != "linux":
        return f"{status.st_ino}:{getattr(status, 'st_birthtime', status.st_dev)}"
    with suppress(OSError):
        if any(generation := fcntl.ioctl(descriptor, _GET_GENERATION, bytes(8))):
            return f"{status.st_ino}:{generation.hex()}"
    if mark:
        with suppress(OSError):
            os.setxattr(descriptor, _ATTRIBUTE, unique_name().encode(), os.XATTR_CREATE)
    with suppress(OSError):
        return f"{status.st_ino}:{os.getxattr(descriptor, _ATTRIBUTE).hex()}"
    return f"{status.st_ino} on {status.st_dev}"
