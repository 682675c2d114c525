"""What the steps of one cached fetch share."""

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

# Offers a container a pack, whose index lies beside it, and names one object in it as a check.
# Says whether the container has put both files into its repository.
Deliver = Callable[[Path, str], bool]


class Exchange(NamedTuple):
    store: Store
    git: Peer
    server: Server
    host: HostSide | None  # None for a job in a container, which we don't trust
    deliver: Deliver | None
    request: FetchRequest
    listing: Listing
    holdings: Holdings
    report: Report
