"""Ordering a mirror to be made in the background, for a job that missed and didn't wait for it.

The order is also recorded as a "wish" until the mirror exists, so that `warm --all` can make it if the
background process fails.
"""

from __future__ import annotations

import json
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from refcache.base.lean_typing import Any, NamedTuple
from refcache.base.system.files import read_record, scan
from refcache.base.units import DAY, HOUR
from refcache.base.urls import RepoUrl
from refcache.git.auth import Credentials
from refcache.git.detached import start_detached
from refcache.git.machine import MachineConfig
from refcache.store import locks
from refcache.store.directory import Store
from refcache.store.layout import repository_key
from refcache.store.mirrors.lookup import recorded_url, wish_path

ASKED, FAILED, NO_ROOM = "asked", "failed", "no room"
# For each state of a wish, how long jobs wait before they order the mirror again. They never do while it is
# being made.
_PAUSES = {ASKED: 5, FAILED: HOUR, NO_ROOM: 6 * HOUR}
_WISH_LIFETIME = 7 * DAY


class Order(NamedTuple):
    url: RepoUrl  # with its login
    cached_as: RepoUrl
    # A copy of the job's config, since its files may be deleted before the filler is done.
    machine: MachineConfig
    top: RepoUrl | None = None  # for a submodule


def note_wish(store: Store, url: RepoUrl, state: str) -> None:
    store.make_dir(wish_path(store, url).parent)
    store.write_record(wish_path(store, url), {"url": url.text, "state": state})


def _age(path: str | Path) -> float:
    with suppress(OSError):
        return time.time() - os.stat(path).st_mtime
    return _WISH_LIFETIME


def is_due(store: Store, url: RepoUrl) -> bool:
    wish = wish_path(store, url)
    is_running = locks.is_held(locks.lock_path(store, repository_key(url.identity), "write"))
    return not is_running and not 0 <= _age(wish) < _PAUSES.get(str(read_record(wish).get("state")), 0)


def unmet_wishes(store: Store) -> list[RepoUrl]:
    """Repositories that a job missed lately, and whose filler died or failed."""
    records = (
        read_record(file.path) for file in scan(store.home / "wanted") if _age(file.path) < _WISH_LIFETIME
    )
    return [url for record in records if record.get("state") != NO_ROOM and (url := recorded_url(record))]


def fill_behind(store: Store, orders: Sequence[Order], credentials: Credentials) -> None:
    """Start the process that makes these mirrors, and return at once. Secrets reach it through a pipe."""
    for order in orders:
        note_wish(store, order.cached_as, ASKED)
    # The seed may come from a flag or an Action input, which the new process wouldn't see.
    settings = {"seed": store.settings.seed}
    handover = {"cache": str(store.root), "orders": orders, "credentials": credentials, "settings": settings}
    start_detached("refcache.api.upkeep.filler", json.dumps(handover).encode(), f"filling {store.root}")


def read_handover(data: bytes) -> tuple[Store, list[Order], Credentials]:
    def url_of(fields: list[Any]) -> RepoUrl:
        url = RepoUrl(*fields)
        return url._replace(login=url.login and (url.login[0], url.login[1]))

    handover = json.loads(data)
    orders = [
        Order(
            url_of(url),
            url_of(cached_as),
            MachineConfig(tuple(map(tuple, settings)), is_conditional),
            top and url_of(top),
        )
        for url, cached_as, (settings, is_conditional), top in handover["orders"]
    ]
    return Store(Path(handover["cache"]), handover["settings"]), orders, Credentials(*handover["credentials"])
