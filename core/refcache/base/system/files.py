"""Careful file operations: bounded reads, deleting without following links, linking."""

from __future__ import annotations

import errno
import json
import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import InputError, explain
from refcache.base.lean_typing import Any
from refcache.base.system.tree_deletion import delete_trees
from refcache.base.text import decode

MAX_RECORD_BYTES = 1_000_000
MAX_TEXT_FILE_BYTES = 10_000_000
_LONGEST_PATH = 1024 if sys.platform == "darwin" else 4096
Record = dict[str, Any]


def unique_name() -> str:
    return os.urandom(8).hex()


def scan(folder: str | Path) -> list[os.DirEntry[str]]:
    """The entries of a folder. Empty if the folder has gone, as happens in a busy cache."""
    try:
        with os.scandir(folder) as entries:
            return list(entries)
    except (FileNotFoundError, NotADirectoryError):
        return []


def walk_files(
    folder: str | Path, enter: Callable[[os.DirEntry[str]], bool] = lambda folder: True
) -> Iterator[os.DirEntry[str]]:
    """Everything below `folder` that is not a folder. `enter` chooses the folders to look into.

    Paths that are too long to open are left out. Git creates none of those.
    """
    pending = [os.fspath(folder)]
    while pending:
        for entry in scan(pending.pop()):
            if len(os.fsencode(entry.path)) >= _LONGEST_PATH:
                continue
            if not entry.is_dir(follow_symlinks=False):
                yield entry
            elif enter(entry):
                pending.append(entry.path)


def nearest_existing(path: Path) -> Path:
    """The path itself if it exists, and otherwise the nearest folder above it that does."""
    return next(folder for folder in (path, *path.parents) if os.path.exists(folder))


def real(path: str | Path) -> Path:
    """Resolve a path that a user typed, which may start with ~."""
    if "\0" in str(path):
        raise InputError("A path can't hold a NUL character.")
    return Path(os.path.realpath(os.path.expanduser(path)))


def is_real_dir(path: str | Path) -> bool:
    try:
        return stat.S_ISDIR(os.lstat(path).st_mode)
    except OSError:
        return False


def read_small(path: str | Path) -> bytes:
    """A small regular file's bytes. Empty if it is missing, too large, or something else."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    except OSError:
        return b""
    try:
        data = os.read(descriptor, 4096)
        if len(data) == 4096:
            data += os.read(descriptor, MAX_RECORD_BYTES)
    except OSError:
        return b""
    finally:
        os.close(descriptor)
    return data if len(data) <= MAX_RECORD_BYTES else b""


def read_record(path: str | Path) -> Record:
    """A JSON object from disk. Empty if it is lost or garbled."""
    try:
        record = json.loads(read_small(path).decode())
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}


def sha256_of(path: str | Path) -> str:
    import hashlib

    checksum = hashlib.sha256()
    with open(path, "rb", buffering=0) as file:
        while chunk := file.read(1 << 18):
            checksum.update(chunk)
    return checksum.hexdigest()


def whole_number(value: object) -> int | None:
    """The value of a record's field if it is an integer from 0 up, and otherwise None."""
    return value if type(value) is int and 0 <= value < 2**63 else None


def as_list(value: object) -> list[Any]:
    """The value of a record's field if it is a list, and otherwise an empty one."""
    return value if isinstance(value, list) else []


def read_text_file(path: str | Path) -> str:
    """Read a file that a person wrote, in any usual encoding. Raises InputError."""
    try:
        # Under sudo, stdin is another user's pipe, which can be read but not opened again.
        with open(os.dup(0) if path == "/dev/stdin" else path, "rb") as file:
            data = file.read(MAX_TEXT_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Can't read the file. {explain(error)}") from None
    if len(data) > MAX_TEXT_FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of 10 MB.")
    return decode(data)


def replace_file(path: Path, data: bytes, mode: int | None = None, *, scratch: Path | None = None) -> None:
    """Write a file atomically: readers see the old content or the new, and a failed write leaves the old."""
    temporary = (scratch or path.parent) / f".tmp-{unique_name()}"
    try:
        with open(temporary, "xb") as file:
            file.write(data)
            if mode is not None:
                os.fchmod(file.fileno(), mode)
        os.replace(temporary, path)
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError):
            error.filename = str(path)
        raise


def append_to_log(path: Path, data: bytes, most_bytes: int) -> None:
    """Add to a log in one write. A log that has passed `most_bytes` is first renamed to NAME.1.

    The log gets its folder's owner, and the group may write it if the group may write the folder.
    """
    with suppress(FileNotFoundError):
        if path.lstat().st_size > most_bytes:
            path.replace(f"{path}.1")
    flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK
    with open(os.open(path, flags, 0o666), "wb", buffering=0) as file:
        status, folder = os.fstat(file.fileno()), path.parent.stat()
        if not stat.S_ISREG(status.st_mode) or status.st_nlink != 1:
            raise PermissionError(errno.EPERM, "It is not a plain file with one name", str(path))
        with suppress(PermissionError):
            os.fchmod(file.fileno(), stat.S_IMODE(status.st_mode) | folder.st_mode & stat.S_IWGRP)
            if os.geteuid() == 0:
                os.fchown(file.fileno(), folder.st_uid, folder.st_gid)
        file.write(data)


def make_accessible(folder: str | Path) -> None:
    """Undo a `chmod -w` on a folder of ours, so that what is in it can be replaced."""
    mode = os.lstat(folder).st_mode
    if mode & stat.S_IRWXU != stat.S_IRWXU:
        with suppress(PermissionError):
            os.chmod(folder, stat.S_IMODE(mode) | stat.S_IRWXU)


def remove(path: str | Path) -> None:
    """Delete a file or a tree, read-only folders included. Symlinks are removed, never followed."""
    try:
        os.unlink(path)
        return
    except FileNotFoundError:
        return
    except OSError as error:
        if error.errno not in (errno.EISDIR, errno.EPERM, errno.EACCES, errno.ENAMETOOLONG):
            raise
    above, name = os.path.split(os.fspath(path).rstrip("/"))
    if name in ("", ".", ".."):
        raise OSError(errno.EINVAL, os.strerror(errno.EINVAL), os.fspath(path))
    try:
        parent = os.open(above or ".", getattr(os, "O_PATH", os.O_RDONLY) | os.O_DIRECTORY)
    except FileNotFoundError:
        return
    try:
        problems = delete_trees(parent, [name])
    finally:
        os.close(parent)
    if problems:
        problems[0].filename = os.path.join(above, problems[0].filename)
        raise problems[0]


def link_or_copy(source: str | Path, target: Path) -> None:
    """Hard-link `source` as `target`, or copy it if that isn't allowed.

    `target` never appears half written.
    """
    try:
        os.link(source, target)
    except FileExistsError:
        return
    except OSError as error:
        if error.errno not in (errno.EXDEV, errno.EPERM, errno.EMLINK, errno.ENOTSUP, errno.EACCES):
            raise
        import shutil

        temporary = target.with_name(f"tmp_{unique_name()}")
        try:
            shutil.copy(source, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)


def owner_of(path: str | Path) -> str:
    import pwd

    user_id = os.lstat(path).st_uid
    try:
        return pwd.getpwuid(user_id).pw_name
    except KeyError:
        return f"uid {user_id}"


def last_change(*paths: str | Path) -> float:
    """The latest time at which one of these was written. 0 if none exists."""
    latest = 0.0
    for path in paths:
        with suppress(OSError):
            latest = max(latest, os.lstat(path).st_mtime)
    return latest


def folder_names(folder: str | Path) -> set[str]:
    """The names of the subfolders. Symlinks to folders are left out."""
    return {entry.name for entry in scan(folder) if entry.is_dir(follow_symlinks=False)}
