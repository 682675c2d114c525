"""A checkout's arguments, read and checked."""

from __future__ import annotations

from pathlib import Path

from refcache.base.lean_typing import NamedTuple
from refcache.base.urls import RepoUrl
from refcache.checkout.destination import choose_destination
from refcache.checkout.options import CheckoutOptions
from refcache.checkout.sparse import Sparse
from refcache.git.refs import Wanted


class CheckoutRequest(NamedTuple):
    options: CheckoutOptions
    url: RepoUrl
    wanted: Wanted
    sparse: Sparse | None
    path: Path

    @classmethod
    def checked(cls, url: RepoUrl, options: CheckoutOptions, cache_root: Path) -> CheckoutRequest:
        options = options.checked()
        wanted = Wanted.parse(options.ref, options.commit)
        sparse = Sparse.parse(options.sparse_checkout, options.sparse_checkout_cone_mode)
        # Last, since it may remove a file that is in the way.
        return cls(options, url, wanted, sparse, choose_destination(url, options, cache_root))
