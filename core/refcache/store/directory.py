"""An open cache directory: its folders, its settings and its permissions.

An entry is built in `staging` and renamed into the cache. It is removed by a rename into `trash`.
"""

from __future__ import annotations

import errno
import json
import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path

from refcache.base.errors import CacheError, InputError, explain
from refcache.base.system.files import Record, read_small, remove, replace_file, scan, unique_name, walk_files
from refcache.store.config import LoadedSettings, Settings, load_settings
from refcache.store.layout import CACHEDIR_TAG, FORMAT_VERSION


class Store:
    def __init__(
        self, root: Path, overrides: Mapping[str, str] | None = None, *, read_only: bool = False
    ) -> None:
        self.root = Path(os.path.realpath(os.path.expanduser(root)))
        self.home = self.root / ".refcache"
        self.config_file = self.home / "config.toml"
        self.locks = self.home / "locks"
        self.records = self.home / "records"
        self.borrowers = self.home / "borrowers"
        self.pins = self.home / "pins"
        self.activity = self.home / "activity"
        self.staging = self.home / "staging"
        self.trash = self.home / "trash"
        # These three are made on first use, so that a cache without them can be pruned on a full disk.
        self.workspaces = self.home / "workspaces"
        self.emptied = self.home / "emptied"
        self.history = self.home / "history"
        self._overrides = overrides or {}
        self.read_only = read_only

    @property
    def folders(self) -> tuple[Path, ...]:
        own = (self.locks, self.records, self.borrowers, self.pins, self.activity, self.staging, self.trash)
        return (self.home, *own)

    @cached_property
    def _loaded(self) -> LoadedSettings:
        return load_settings(self.config_file, self._overrides)

    @property
    def settings(self) -> Settings:
        return self._loaded.settings

    @property
    def setting_problems(self) -> list[str]:
        return self._loaded.problems

    @property
    def setting_warnings(self) -> list[str]:
        return self._loaded.warnings

    def may_look_at(self, path: str | Path) -> bool:
        """Whether the setting `only-under` allows a real path."""
        tops = _real_folders(tuple(map(os.path.expanduser, self.settings.only_under)))
        return not tops or f"{path}/".startswith(tops)

    def reload_settings(self) -> None:
        self.__dict__.pop("_loaded", None)

    def require_valid_settings(self) -> None:
        if self.setting_problems:
            raise InputError("\n".join(self.setting_problems[:20]))

    @property
    def writable(self) -> bool:
        if self.read_only:
            return False
        nearest = next(path for path in (self.root, *self.root.parents) if os.path.exists(path))
        return all(os.access(path, os.W_OK) for path in (nearest, *self.folders) if os.path.exists(path))

    @property
    def keeps_records(self) -> bool:
        """Whether a command that only looks may write records here.

        It must not create `.refcache` in another tool's cache.
        """
        return self.locks.is_dir() and self.writable

    def check_format(self) -> bool:
        """Refuse a cache that we might misread. Returns whether it states its version."""
        if os.path.exists(self.root) and not os.path.isdir(self.root):
            raise CacheError(f"The cache {self.root} is not a directory.", "Choose another with --cache-dir.")
        folders = (*self.folders, self.workspaces, self.emptied, self.history)
        if link := next((folder for folder in folders if os.path.islink(folder)), None):
            raise CacheError(f"{link} is a symlink, which refcache won't follow.", "Remove it.")
        version = read_small(self.home / "version").strip()
        if version.isdigit() and int(version[:9]) > FORMAT_VERSION:
            raise CacheError(
                f"The cache {self.root} has format version {int(version[:9])}, "
                f"and this refcache knows only version {FORMAT_VERSION}.",
                "Upgrade refcache, or use another directory.",
            )
        return version.isdigit()

    def prepare(self) -> None:
        """Make the cache ready to be written."""
        versioned = self.check_format()
        if self.read_only:
            raise CacheError(f"The cache {self.root} was opened read-only.")
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            for folder in (self.root, *self.folders):
                self.make_dir(folder)
            if not versioned:
                # A full disk must not stop a prune, and the next write tries again.
                with suppress(OSError):
                    if not os.path.lexists(self.root / "CACHEDIR.TAG"):
                        self.write(self.root / "CACHEDIR.TAG", CACHEDIR_TAG)
                    self.write(self.home / "version", b"%d\n" % FORMAT_VERSION)
        except OSError as error:
            raise self._unwritable(explain(error)) from None
        if not self.writable:
            raise self._unwritable(self.why_unwritable)

    @property
    def why_unwritable(self) -> str:
        """Why the cache can't be written. Use this only when `writable` is false."""
        for folder in (self.root, *self.folders):
            with suppress(OSError):
                if os.statvfs(folder).f_flag & os.ST_RDONLY:
                    return "It is on a read-only file system."
        return "Permission denied."

    def _unwritable(self, reason: str) -> CacheError:
        return CacheError(
            f"The cache {self.root} is not writable. {reason}",
            "Fix that, or choose another with --cache-dir.",
        )

    def make_dir(self, path: Path) -> None:
        with suppress(FileExistsError):
            os.mkdir(path)
        self.share(path)

    @cached_property
    def _rightful_owner(self) -> tuple[int, int] | None:
        """The cache's owner and group, if we are root and the owner is not.

        We give them whatever we create, so that using `sudo` doesn't lock the agent out of its cache.
        """
        status = self.root.stat()
        is_root, is_owned_by_root = os.geteuid() == 0, status.st_uid == 0
        return (status.st_uid, status.st_gid) if is_root and not is_owned_by_root else None

    def share(self, path: str | Path) -> None:
        """Give the cache's other users access to a path that we created.

        Those users are the cache's owner and, with the setting `shared`, its group.
        """
        if not (self.settings.shared or self._rightful_owner):
            return
        with suppress(PermissionError, FileNotFoundError):
            status = os.lstat(path)
            is_folder = stat.S_ISDIR(status.st_mode)
            if self._rightful_owner:
                from refcache.base.system import acl

                if status.st_uid == 0 and (is_folder or status.st_nlink == 1):
                    os.chown(path, *self._rightful_owner, follow_symlinks=False)
                acl.drop_ours(path)
            mode = os.lstat(path).st_mode if self._rightful_owner else status.st_mode
            # The group gets the owner's permissions.
            wanted = mode | (mode & stat.S_IRWXU) >> 3 | (stat.S_ISGID if is_folder else 0)
            if self.settings.shared and wanted != mode and not stat.S_ISLNK(mode):
                os.chmod(path, stat.S_IMODE(wanted))

    def share_ahead(self, top: Path) -> None:
        """When we are root, set ACLs so that the cache's owner can reach what we create under `top`.

        Call this before creating folders, and `share_tree` after. If we are killed in between, the owner
        still has access.
        """
        if self._rightful_owner:
            from refcache.base.system import acl

            for folder, _, _ in os.walk(top):
                acl.let_in(folder, self._rightful_owner[0])

    def share_tree(self, top: str | Path) -> None:
        if self.settings.shared or self._rightful_owner:
            self.share(top)
            # Never change an owner inside these two folders. It decides whose rights a prune deletes with.
            closed = (str(self.workspaces), str(self.emptied))

            def enter(folder: os.DirEntry[str]) -> bool:
                self.share(folder.path)
                return folder.path not in closed

            if os.fspath(top) not in closed:
                for file in walk_files(top, enter):
                    self.share(file.path)

    @property
    def umask(self) -> int:
        """The umask for git's writes into the cache. -1 keeps the user's own umask."""
        return 0o002 if self.settings.shared else -1

    def write(self, path: Path, data: bytes) -> None:
        # The temporary file is in staging, so that a kill leaves nothing inside an entry.
        mode = 0o664 if self.settings.shared else None
        try:
            replace_file(path, data, mode, scratch=self.staging)
        except FileNotFoundError:
            # We were paused for so long that a sweep took the file for a leftover.
            replace_file(path, data, mode, scratch=self.staging)
        self.share(path)

    def write_record(self, path: Path, record: Record) -> None:
        self.write(path, json.dumps(record).encode() + b"\n")

    @contextmanager
    def staged(self, key: str) -> Iterator[Path]:
        """Yield a temporary path to build in.

        The caller must hold the write lock of `key`. Otherwise a prune would delete the path as a leftover.
        """
        self.sweep_staging(key)
        path = self.staging / f"{key}.{unique_name()}"
        try:
            if self._rightful_owner:
                self.make_dir(path)
                self.share_ahead(path)
            yield path / "new" if self._rightful_owner else path
        finally:
            with suppress(OSError):
                remove(path)

    def sweep_staging(self, key: str) -> None:
        for entry in scan(self.staging):
            if entry.name.startswith(f"{key}."):
                with suppress(OSError):
                    remove(entry.path)

    def discard(self, path: Path) -> Path:
        """Move a path into the trash in one step. Returns its new path, which the caller must delete."""
        if path.parent != Path(os.path.realpath(path.parent)):
            raise CacheError(f"{path} is behind a symlink, which refcache won't follow.")
        destination = self.trash / unique_name()
        try:
            os.rename(path, destination)
        except OSError as error:
            if error.errno != errno.EXDEV or os.path.ismount(path):
                raise
            # Overlayfs can't rename a folder of a lower layer, so delete it in place. Small files go first.
            # If we are killed, what is left then shows as a damaged entry.
            for item in sorted(
                scan(path), key=lambda item: (item.is_dir(), item.name in ("objects", ".git"))
            ):
                remove(item.path)
            path.rmdir()
        return destination

    def is_immovable(self, path: Path) -> bool:
        """Whether `discard` would have to delete this folder where it is. Nothing is changed."""
        if not self.locks.is_dir():
            return False
        try:
            # This rename always fails, since the target is not empty. But overlayfs checks the layer first,
            # and answers EXDEV.
            os.rename(path, self.home)
        except OSError as error:
            return error.errno == errno.EXDEV
        return False


@cache
def _real_folders(folders: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(os.path.realpath(folder).rstrip("/") + "/" for folder in folders)
