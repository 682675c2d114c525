"""One fetch that the cache has to do with, and all that its steps share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from refcache.base.lean_typing import NamedTuple
from refcache.intercept.holdings import Holdings
from refcache.intercept.host import HostSide
from refcache.intercept.listing import Listing
from refcache.intercept.packets import Peer
from refcache.intercept.records import Report
from refcache.intercept.request import FetchRequest
from refcache.intercept.server import Server
from refcache.store.directory import Store

# Offers the job a pack beside its index, and an object in it. Says whether its repository has taken both.
Deliver = Callable[[Path, str], bool]


class Exchange(NamedTuple):
    store: Store
    git: Peer
    server: Server
    host: HostSide | None  # None for a container's job, whose word we take for nothing
    deliver: Deliver | None
    request: FetchRequest
    listing: Listing
    holdings: Holdings
    report: Report
