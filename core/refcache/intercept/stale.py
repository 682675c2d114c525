"""The setting `stale-if-error` for plain git: standing in for a server that throttles or is down."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import closing

from refcache.base.errors import Failure, explain_fault, surviving_faults
from refcache.base.events import CacheUse
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.base.units import parse_time
from refcache.base.urls import RepoUrl
from refcache.git.configfile import read_config_text
from refcache.git.http_trace import HttpTrace
from refcache.git.runner import git_version
from refcache.intercept.holdings import Holdings
from refcache.intercept.host import HostSide, last_status
from refcache.intercept.job_repository import read_machine
from refcache.intercept.listing import Listing
from refcache.intercept.packets import FLUSH, RESPONSE_END, HungUpError, Peer, packet, payloads
from refcache.intercept.records import Report, write_down
from refcache.intercept.scope import cached_url, open_store
from refcache.intercept.scratch import upload_pack
from refcache.store import stale
from refcache.store.directory import Store

if TYPE_CHECKING:
    from typing import Protocol

    class WatchedHelper(Protocol):
        """Git's HTTP helper, on the host or in a container. `HostSide` explains each method."""

        git_dir: str

        def trace(self) -> list[str] | None: ...
        def dismiss_helper(self) -> None: ...
        def say(self, text: str) -> None: ...


Listings = Sequence[tuple[bytes, bytes]]  # `ls-refs` requests, each with its response


def note_answer(
    cache_dir: str, address: str, helper: HostSide, listings: Listings, *, succeeded: bool
) -> None:
    """Write down whether the server answered with no login, and the refs that it listed then."""
    with surviving_faults("the relay", cache_dir):
        store, lines = open_store(cache_dir), helper.trace()
        if lines is None or not (url := cached_url(store, address)):
            return
        trace = _read_trace(lines)
        # The trace doesn't show a client certificate. Asking git takes a process, so it comes last.
        if trace.needed_no_login and read_machine(helper.git_dir).has_client_certificate:
            return
        stale.note_answer(store, url, trace, succeeded=succeeded)
        if succeeded and trace.needed_no_login:
            for request, response in listings:
                if (listing := response.removesuffix(RESPONSE_END)).endswith(FLUSH):
                    stale.save_listing(store, url, _question(request), listing)


def find_stand_in(cache_dir: str, address: str, watch_helper: Callable[[], WatchedHelper]) -> StandIn | None:
    """None unless the setting is on, and the repository has answered with no login lately enough."""
    with surviving_faults("the relay", cache_dir):
        store = open_store(cache_dir)
        if (url := cached_url(store, address)) and (age := stale.usable_age(store, url)) is not None:
            return StandIn(store, url, watch_helper(), age)
    return None


def _read_trace(lines: list[str], *, has_client_certificate: bool = False) -> HttpTrace:
    trace = HttpTrace(has_client_certificate=has_client_certificate)
    for line in lines:
        trace.hear(line)
    return trace


def _question(request: bytes) -> str:
    """What an `ls-refs` request asks for, without the lines that differ between clients."""
    asked = (line for line in payloads(request) if line.startswith((b"ref-prefix", b"peel", b"symrefs")))
    return repr(sorted(asked))


class StandIn:
    """Answers git from the cache, in the place of a server that has failed."""

    def __init__(self, store: Store, url: RepoUrl, helper: WatchedHelper, age: float) -> None:
        self._store, self._url, self._helper = store, url, helper
        self._age = age  # of the oldest thing that we serve, in seconds
        self._holdings: Holdings | None = None
        self._id_length = 40
        self._report = Report()

    @property
    def patience(self) -> float | None:
        """How long we wait for a silent server. Plain git would wait for ever."""
        return self._store.settings.stall_timeout or None

    @property
    def has_taken_over(self) -> bool:
        return self._holdings is not None

    def takes_over(self, *, was_silent: bool) -> bool:
        """Decide whether to answer from the cache, after a request that got no response.

        If this returns False, the job sees git's own error.
        """
        with surviving_faults("the relay", self._store.root):
            if (lines := self._helper.trace()) is None:
                return False
            git_dir = self._helper.git_dir
            has_certificate = bool(git_dir) and read_machine(git_dir).has_client_certificate
            trace = _read_trace(lines, has_client_certificate=has_certificate)
            # For a failed request, this records only a refusal by the server.
            stale.note_answer(self._store, self._url, trace, succeeded=False)
            is_fault = was_silent or self._shows_network_fault(lines)
            if stale.is_covered(trace, is_network_fault=is_fault) and self._open():
                self._helper.dismiss_helper()
                return True
        return False

    def capabilities(self) -> bytes:
        object_format = "sha256" if self._id_length == 64 else "sha1"
        lines = (
            "version 2",
            "ls-refs",
            "fetch=shallow filter",
            "server-option",
            f"object-format={object_format}",
        )
        return b"".join(packet(f"{line}\n".encode()) for line in lines) + FLUSH

    def serve(self, git: Peer, request: bytes, listings: Listings) -> None:
        """Answer this request and all that follow. Hangs up on one that the cache can't answer."""
        listings, end = list(listings), RESPONSE_END if git_version() >= (2, 28) else b""
        while True:
            self._report.has_succeeded = False
            try:
                if request[4:].startswith(b"command=ls-refs"):
                    listings.append((request, self._list_refs(request)))
                    git.send(listings[-1][1])
                else:
                    self._send_pack(git, request, listings)
            except HungUpError:
                raise
            except Exception as error:
                explain_fault(error, "the relay", self._store.root)
                raise HungUpError(git) from None
            git.send(end)
            self._report.has_succeeded = True
            request = git.message()

    def conclude(self) -> None:
        """If we have answered, tell the job how old the answer is, and log it."""
        if not (holdings := self._holdings):
            return
        report = self._report
        report.use, report.outcome, report.note = CacheUse.HIT, stale.STALE, stale.stale_notice(self._age)
        with surviving_faults("the relay", self._store.root), closing(holdings):
            if report.has_succeeded:
                self._helper.say(f"refcache: {report.note}")
            write_down(self._store, self._url, report, holdings)

    def _shows_network_fault(self, trace: list[str]) -> bool:
        from refcache.git.failures import sort_failure  # slow to load, and every fetch loads this module

        status = last_status(trace) or 200  # a 200 may be only a proxy's answer to CONNECT
        notes = (line.partition("== Info: ")[2] for line in trace)
        # Curl's note that a certificate is good reads much like its complaint that one is bad.
        complaints = [note for note in notes if note and not re.search(r"(?i)\b(ok|skipped)\b", note)]
        lines = complaints if status == 200 else [f"error: {status}"]
        return sort_failure(self._url.text, lines, 128).failure is Failure.NETWORK

    def _open(self) -> bool:
        holdings = Holdings(self._store, self._url, self._id_length)
        is_sha256 = "sha256" in read_config_text(holdings.mirror.path).partition("[remote")[0]
        self._id_length = max(map(len, holdings.copy.contents().tips), default=64 if is_sha256 else 40)
        holdings = Holdings(self._store, self._url, self._id_length)
        if holdings.open(with_copy=True):
            self._holdings = holdings
        return bool(self._holdings)

    def _list_refs(self, request: bytes) -> bytes:
        """Answer `ls-refs` as the server last did, or from the mirror if that was fetched more recently."""
        assert self._holdings
        mirror, path = self._holdings.mirror, stale.listing_path(self._store, self._url, _question(request))
        saved = os.stat(path).st_mtime if path.is_file() else 0
        fetched = (self._holdings.uses_mirror and parse_time(mirror.record().get("last_fetched"))) or 0
        self._age = max(self._age, time.time() - max(saved, fetched))
        if self._age > (self._store.settings.stale_if_error or 0):
            raise LookupError("no recent list of these refs")
        if saved >= fetched:
            return path.read_bytes()
        parts: list[bytes] = []
        upload_pack(mirror.git, request, parts.append)
        return b"".join(parts)

    def _send_pack(self, git: Peer, request: bytes, listings: Listings) -> None:
        """Answer a fetch from the cache.

        We don't mark our history as shallow, so this fails if the job wants more than the cache has.
        """
        assert self._holdings
        self._report.wants = [
            os.fsdecode(line[5:]) for line in payloads(request) if line.startswith(b"want ")
        ]
        self._holdings.scratch.serve(Listing(listings, self._id_length).refs, request, git.send)
