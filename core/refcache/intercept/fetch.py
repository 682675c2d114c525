"""Decides how a fetch is served: from the cache, from the server with a copy kept, or untouched."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from refcache.base.errors import explain_fault, surviving_faults
from refcache.base.events import CacheUse
from refcache.base.urls import RepoUrl
from refcache.intercept import stepping_aside
from refcache.intercept.exchange import Deliver, Exchange
from refcache.intercept.from_cache import FromCache
from refcache.intercept.from_server import pass_on
from refcache.intercept.holdings import Holdings
from refcache.intercept.host import HostSide
from refcache.intercept.job_repository import JobRepository
from refcache.intercept.listing import Listing
from refcache.intercept.packets import HungUpError, Peer
from refcache.intercept.records import Report, write_down
from refcache.intercept.request import FetchRequest, UnusualError
from refcache.intercept.scope import cached_url, open_store
from refcache.intercept.server import Server
from refcache.store.history import NOT_KEPT
from refcache.store.room import announced_fetch

_LEAVING_SECONDS = 0.1


class Fetch:
    def __init__(
        self,
        cache_dir: str,
        address: str,
        git: Peer,
        server: Server,
        host: HostSide | None,
        deliver: Deliver | None,
    ) -> None:
        self._deliver = deliver
        self._store = open_store(cache_dir)
        self._address, self._git, self._server, self._host = address, git, server, host
        self._report = Report()
        self._announcement = ExitStack()
        self._url: RepoUrl | None = None  # set once we know that the cache covers this address
        self._exchange: Exchange | None = None
        self._keep: Callable[[], None] | None = None

    def serve(self, message: bytes, listings: Sequence[tuple[bytes, bytes]], listing_seconds: float) -> None:
        """Handle one fetch request. The caller then passes on to git anything more that the helper sends."""
        try:
            self._serve(message, listings, listing_seconds)
        except HungUpError:
            self._note_whether_git_left()
            raise
        if self._server.failure:
            self._note_whether_git_left()

    def _note_whether_git_left(self) -> None:
        """Record whether git has gone. Cancelling a job kills git and its helper, in either order."""
        if not self._report.has_succeeded:
            self._report.git_has_left = self._git.stops_listening(_LEAVING_SECONDS)

    def _serve(self, message: bytes, listings: Sequence[tuple[bytes, bytes]], listing_seconds: float) -> None:
        is_first_round = not self._url
        if is_first_round and self._serve_from_cache(message, listings):
            self._step_aside_if_slower(message, sum(len(told) for _, told in listings), listing_seconds)
            return
        if self._exchange:
            self._exchange.holdings.close()
        if self._server.ask(message):
            self._keep = pass_on(message, self._git, self._server, self._report, self._exchange)

    def _serve_from_cache(self, message: bytes, listings: Sequence[tuple[bytes, bytes]]) -> bool:
        try:
            if not (exchange := self._open(message, listings)):
                return False
            copy_can_help = bool(exchange.request.depth) or exchange.request.fills_in
            if not exchange.holdings.open(with_copy=copy_can_help):
                return False
            serving = FromCache(exchange)
            self._keep = serving.keep
            return serving.serve()
        except HungUpError:
            raise
        except Exception as error:  # whatever it is, git must not notice
            self._report.use = CacheUse.BYPASSED
            self._report.note = explain_fault(error, "the relay", self._store.root)
            return False

    def _step_aside_if_slower(self, message: bytes, listing_bytes: int, listing_seconds: float) -> None:
        store, report = self._store, self._report
        may_step_aside = self._host and report.has_succeeded and not store.settings.stale_if_error
        if (
            may_step_aside
            and stepping_aside.is_small_shallow_clone(message)
            and stepping_aside.server_is_quicker(listing_bytes, listing_seconds, report.served_bytes)
        ):
            with suppress(OSError):
                store.write(Path(stepping_aside.mark_path(str(store.root), self._address)), b"")
                report.note = stepping_aside.NOTE

    def _open(self, message: bytes, listings: Sequence[tuple[bytes, bytes]]) -> Exchange | None:
        store, report = self._store, self._report
        if not (url := cached_url(store, self._address)):
            return None
        self._url = url
        store.prepare()
        request = FetchRequest.parse(message)
        if not (request.is_first or request.unshallows or request.fills_in):
            raise UnusualError("The job's repository has commits already.")
        listing = Listing(listings, request.id_length)
        report.wants, report.is_shallow = request.wanted_in(listing), bool(request.depth)
        job = JobRepository.open(self._host.git_dir) if self._host else None
        holdings = Holdings(store, url, request.id_length, job)
        self._announcement.enter_context(
            announced_fetch(store, holdings.likely_answer_bytes(is_cut=request.cuts_history))
        )
        report.use = CacheUse.MISS
        if holdings.has_damaged_mirror:
            report.note = "The mirror is damaged."
        self._exchange = Exchange(
            store, self._git, self._server, self._host, self._deliver, request, listing, holdings, report
        )
        return self._exchange

    def abandon(self) -> None:
        """Don't log this fetch: StandIn serves it and logs it."""
        self._url = None

    def conclude(self) -> None:
        """Keep the download and log the fetch. Git indexes its pack meanwhile, and then waits for us."""
        holdings = self._exchange.holdings if self._exchange else None
        try:
            if self._keep:
                self._keep()
        except Exception as error:
            self._report.note = f"{NOT_KEPT} {explain_fault(error, 'the relay', self._store.root)}"
        with surviving_faults("the relay", self._store.root):
            if self._url:
                write_down(self._store, self._url, self._report, holdings)
        with suppress(OSError):
            if holdings:
                holdings.close()
        self._announcement.close()
