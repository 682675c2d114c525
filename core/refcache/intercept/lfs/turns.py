"""Lets jobs that miss the same LFS objects at the same time download them once.

The first job takes the repository's LFS lock, and lists what it is downloading. Another job waits only for
objects on that list, and only while the download moves on. Otherwise it downloads as it would without us.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from refcache.base.errors import BusyError
from refcache.base.events import Progress, Work
from refcache.base.system.files import is_real_dir
from refcache.base.urls import RepoUrl
from refcache.store import spares
from refcache.store.activity import Writer, writing
from refcache.store.directory import Store
from refcache.store.layout import repository_key
from refcache.store.mirrors.lfs import lfs_key

_STALLED_SECONDS = 5
_LISTING_SECONDS = 0.2  # a job that has just taken the lock may not have written its list yet
_PAUSE_SECONDS = 0.03
# Waiting for a much larger download could take longer than downloading our part of it.
_LARGEST_DOWNLOAD_FACTOR = 4


class Turn:
    def __init__(self, store: Store, url: RepoUrl, work: Work) -> None:
        self._store, self._url, self._work = store, url, work
        self._key = lfs_key(repository_key(url.identity))
        self._list = spares.spare_path(store, self._key, "downloading", "asked")
        self._held = ExitStack()
        self._writer: Writer | None = None
        self._their_list: tuple[tuple[int, int] | None, dict[str, int]] = (None, {})  # with its file's stamp
        self._first_refusal: float | None = None
        self._has_seen_a_stall = False

    def wait_or_take(
        self, missing: Mapping[str, int], is_cached: Callable[[str], bool], *, is_all: bool
    ) -> None:
        """Take the lock, or wait for as long as its holder is downloading these objects.

        `is_all` means that the job will ask for no other objects.
        """
        began = moved_at = time.monotonic()
        seen, has_waited = None, False
        while not self._try_lock() and not self._has_seen_a_stall:
            now, theirs = time.monotonic(), self._read_list()
            self._first_refusal = self._first_refusal or now
            shared = [oid for oid in missing if oid in theirs]
            if shared and all(map(is_cached, shared)):
                break
            if not shared and now - self._first_refusal > _LISTING_SECONDS:
                break
            if shared and is_all and not has_waited:
                left = sum(size for oid, size in theirs.items() if not is_cached(oid))
                if left > _LARGEST_DOWNLOAD_FACTOR * sum(missing[oid] for oid in shared):
                    break
            if (progress := _stamp(self._store.activity / f"{self._key}.json")) != seen:
                seen, moved_at = progress, now
            self._has_seen_a_stall = now - moved_at > _STALLED_SECONDS
            has_waited = has_waited or bool(shared)
            time.sleep(_PAUSE_SECONDS)
        if has_waited:
            self._work.note_wait(time.monotonic() - began, "another job's download of the same LFS files")

    def _try_lock(self) -> bool:
        if not self._writer:
            with suppress(BusyError):
                self._writer = self._held.enter_context(
                    writing(self._store, self._key, self._url.text, "fetch LFS", Work(), timeout=0)
                )
                self._remove_list()  # which a killed job may have left
                self._held.callback(self._remove_list)
        return self._writer is not None

    def _remove_list(self) -> None:
        if is_real_dir(self._list.parent):
            with suppress(OSError):
                self._list.unlink()

    def _read_list(self) -> dict[str, int]:
        if (stamp := _stamp(self._list)) != self._their_list[0]:
            listed = {}
            with suppress(OSError, ValueError), open(self._list) as lines:
                for oid, size in map(str.split, lines):
                    listed[oid] = int(size)
            self._their_list = (stamp, listed)
        return self._their_list[1]

    def announce(self, objects: Mapping[str, int]) -> None:
        """If it is our turn, tell other jobs that we are downloading these."""
        if self._writer:
            self._store.make_dir(self._list.parent)
            with open(self._list, "a") as lines:
                lines.writelines(f"{oid} {size}\n" for oid, size in objects.items())
            self._store.share(self._list)

    def report_progress(self, done_bytes: int, all_bytes: int) -> None:
        """Publish the download's progress, for waiting jobs and for the UI."""
        if writer := self._writer:
            percent = min(100 * done_bytes // all_bytes, 100)
            writer.work.emit(Progress(self._url.text, "Downloading LFS objects", percent, done_bytes))

    def end(self) -> None:
        self._writer = None
        self._held.close()


def _stamp(path: Path) -> tuple[int, int] | None:
    """Changes whenever the file does."""
    with suppress(OSError):
        status = path.stat()
        return status.st_mtime_ns, status.st_size
    return None
