"""Claims: files that keep other exports from deleting what one export is writing or building on."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from refcache.base.errors import RefcacheError
from refcache.base.events import Work
from refcache.base.system.files import read_small
from refcache.base.units import DAY
from refcache.base.urls import digest
from refcache.store.seeds.storage.interface import WritableStorage

LIFETIME = DAY  # an export may use half of it, and the rest allows for clocks that differ


def holder_of(marker: Path) -> str:
    """The same for every export from one cache, so that each replaces the claim of one that was killed."""
    status, boot = marker.lstat(), read_small("/proc/sys/kernel/random/boot_id")
    return digest(f"{os.uname().nodename} {boot!r} {status.st_dev} {status.st_ino} {status.st_ctime_ns}", 16)


def claim_file(name: str, holder: str) -> str:
    return f"{name}.{holder}.claim"


@contextmanager
def claiming(
    storage: WritableStorage, name: str, holder: str, stems: Sequence[str], work: Work
) -> Iterator[Callable[[], None]]:
    """Claim the files whose names start with `stems`.

    Yields a function to call just before publishing, which raises if the claim may have expired.
    """
    file, began = claim_file(name, holder), time.time()

    def require_valid() -> None:
        if time.time() - began > LIFETIME / 2:
            raise RefcacheError(
                "The export took so long that others may have deleted its files.", "Try again."
            )

    storage.write_small(file, "\n".join(stems).encode(), work)
    yield require_valid
    # After a failure the claim is left in place, since an upload that timed out may still arrive.
    with suppress(RefcacheError, OSError):
        storage.delete([file], work)
