"""Where else on this machine a cache may be."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from refcache.base.errors import InputError
from refcache.store.layout import default_cache_dir

_USUAL_PLACES = ("/var/cache/refcache", "~/.cache/refcache", "~/.openpackage/cache/git")


def find_caches() -> list[Path]:
    """The usual places that hold something."""
    places = list(_USUAL_PLACES)
    with suppress(InputError):
        places.insert(0, str(default_cache_dir()))
    found = []
    for place in dict.fromkeys(os.path.realpath(os.path.expanduser(place)) for place in places):
        with suppress(OSError):
            if os.listdir(place):
                found.append(Path(place))
    return found


def no_cache_at(root: Path) -> InputError:
    others = " or ".join(f"--cache-dir {path}" for path in find_caches())
    return InputError(
        f"There is no cache at {root}: the directory doesn't exist.",
        f"Try {others}." if others else "Name another with --cache-dir, or fill it with `refcache warm`.",
    )
