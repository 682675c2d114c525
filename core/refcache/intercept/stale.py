"""The setting `stale-if-error` for plain git: standing in for a server that throttles or is down."""

from __future__ import annotations

import os
import re
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from refcache.base.errors import Failure, explain_fault, surviving_faults
from refcache.base.events import CacheUse
from refcache.base.units import parse_time
from refcache.base.urls import RepoUrl, digest
from refcache.git.configfile import read_config_text
from refcache.git.failures import sort_failure
from refcache.git.http_trace import HttpTrace
from refcache.git.runner import git_version
from refcache.intercept.holdings import Holdings
from refcache.intercept.host import HostSide
from refcache.intercept.job_repository import read_machine
from refcache.intercept.listing import Listing
from refcache.intercept.packets import FLUSH, RESPONSE_END, HungUpError, Peer, packet, payloads
from refcache.intercept.records import Report, write_down
from refcache.intercept.scratch import upload_pack
from refcache.store import spares, stale
from refcache.store.directory import Store
from refcache.store.layout import repository_key

Listings = Sequence[tuple[bytes, bytes]]
_REFS = "refs"  # a kind of spare: a response to `ls-refs`, dated by its file


class StandIn:
    def __init__(self, store: Store, url: RepoUrl, host: HostSide) -> None:
        self._store, self._url, self._host = store, url, host
        self._age = stale.usable_age(store, url)
        self._holdings: Holdings | None = None
        self._id_length = 40
        self._report = Report()

    @property
    def patience(self) -> float | None:
        """How long a silent server is waited for. Plain git waits for good."""
        return None if self._age is None else self._store.settings.stall_timeout or None

    def takes_over(self, *, was_silent: bool) -> bool:
        """After a request that got no response."""
        # Whatever goes wrong here, git's own error stands.
        with surviving_faults("the relay", self._store.root):
            is_fault = was_silent or self._met_network_fault()
            if self._age is not None and stale.is_covered(self._trace(), is_network_fault=is_fault):
                return self._host.trace() is not None and self._open()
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
        """Answer this request and all that follow. Hangs up on one that the cache can't answer in full."""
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

    def conclude(self, listings: Listings, *, succeeded: bool) -> None:
        with surviving_faults("the relay", self._store.root):
            if self._holdings:
                self._confess(self._holdings)
            elif self._host.trace() is not None:
                stale.note_answer(self._store, self._url, trace := self._trace(), succeeded=succeeded)
                public_listings = listings if succeeded and trace.needed_no_login else ()
                for request, response in public_listings:
                    self._save_listing(request, response.removesuffix(RESPONSE_END))

    def _confess(self, holdings: Holdings) -> None:
        report = self._report
        report.use, report.outcome, report.note = (
            CacheUse.HIT,
            stale.STALE,
            stale.stale_notice(self._age or 0),
        )
        if report.has_succeeded:
            print(f"refcache: {report.note}", file=sys.stderr, flush=True)
        try:
            write_down(self._store, self._url, report, holdings)
        finally:
            holdings.close()

    def _trace(self) -> HttpTrace:
        trace = HttpTrace(has_client_certificate=read_machine(self._host.git_dir).has_client_certificate)
        for line in self._host.trace() or ():
            trace.hear(line)
        return trace

    def _met_network_fault(self) -> bool:
        status = self._host.last_status() or 200  # which may be a proxy's
        notes = (line.partition("== Info: ")[2] for line in self._host.trace() or ())
        # Curl's note that a certificate is good reads much like its complaint.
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

    def _listing_path(self, request: bytes) -> Path:
        asked = sorted(
            line for line in payloads(request) if line.startswith((b"ref-prefix", b"peel", b"symrefs"))
        )
        return spares.spare_path(
            self._store, repository_key(self._url.identity), _REFS, digest(repr(asked), 16)
        )

    def _save_listing(self, request: bytes, response: bytes) -> None:
        if response.endswith(FLUSH):
            with spares.scratch_folder(self._store) as folder:
                (folder / _REFS).write_bytes(response)
                spares.keep(self._store, folder / _REFS, self._listing_path(request))

    def _list_refs(self, request: bytes) -> bytes:
        """As the server last did, or as the mirror has them if that is later."""
        assert self._holdings
        mirror, path = self._holdings.mirror, self._listing_path(request)
        saved = os.stat(path).st_mtime if path.is_file() else 0
        fetched = (self._holdings.uses_mirror and parse_time(mirror.record().get("last_fetched"))) or 0
        self._age = max(self._age or 0, time.time() - max(saved, fetched))
        if self._age > (self._store.settings.stale_if_error or 0):
            raise LookupError("no recent list of these refs")
        if saved >= fetched:
            return path.read_bytes()
        parts: list[bytes] = []
        upload_pack(mirror.git, request, parts.append)
        return b"".join(parts)

    def _send_pack(self, git: Peer, request: bytes, listings: Listings) -> None:
        """Nothing tells git that the copy is shallow, so it fails if more history is wanted than is here."""
        assert self._holdings
        self._report.wants = [
            os.fsdecode(line[5:]) for line in payloads(request) if line.startswith(b"want ")
        ]
        self._holdings.scratch.serve(Listing(listings, self._id_length).refs, request, git.send)
