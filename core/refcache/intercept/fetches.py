"""The fetches of one git command: deciding who answers each, and getting the server's consent to ours."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from refcache.base.errors import explain
from refcache.base.events import CacheUse
from refcache.base.lean_typing import TYPE_CHECKING
from refcache.base.urls import RepoUrl, parse_url
from refcache.intercept.packets import FLUSH, RESPONSE_END, payloads
from refcache.intercept.request import FetchRequest, Listing, UnusualError
from refcache.intercept.upstream import Upstream
from refcache.mirrors.lookup import find_mirror
from refcache.store.directory import Store

if TYPE_CHECKING:
    from refcache.intercept.answer import Answer
    from refcache.intercept.from_mirror import Serving

# The server is a good second choice, so a cache that is busy isn't waited for.
_IMPATIENT = {"lock-timeout": "2s"}
_CONSENT = ([b"acknowledgments", b"NAK", FLUSH], [b"acknowledgments", FLUSH])


class Fetches:
    def __init__(self, cache_dir: str, remote: str, url: str, upstream: Upstream) -> None:
        self._store = Store(Path(cache_dir), _IMPATIENT)
        self._remote, self._address, self._upstream = remote, url, upstream
        self._began = time.monotonic()
        self._url: RepoUrl | None = None  # once it is known to be ours to cache
        self._serving: Serving | None = None
        self._allowed: frozenset[str] = frozenset()
        self._is_asking = False
        self._passed_on: CacheUse | None = None
        self._why = ""

    def answer(self, message: bytes, listings: Sequence[tuple[bytes, bytes]], git: int) -> bool:
        """False if the request is to go to the server, which is then ready for it."""
        if self._passed_on:
            return False
        with ExitStack() as stack:
            try:
                answer = self._prepare(stack, message, listings)
            except Exception as error:  # whatever it is, git must not notice
                answer, self._passed_on, self._why = None, CacheUse.BYPASSED, explain(error)
            if answer and self._serving:
                self._serving.send(answer, git)
                return True
        if self._is_asking:
            self._is_asking = False
            self._upstream.start_again()
        return False

    def _prepare(
        self, stack: ExitStack, message: bytes, listings: Sequence[tuple[bytes, bytes]]
    ) -> Answer | None:
        url = parse_url(self._address)
        prefixes = tuple(prefix.lower() for prefix in self._store.settings.intercept)
        if prefixes and not any(
            name.lower().startswith(prefixes) for name in (url.text, f"{url.authority}{url.path}")
        ):
            return None
        self._url = url
        self._store.prepare()
        if not (path := find_mirror(self._store, url)):
            self._passed_on = CacheUse.MISS
            return None
        request, listing = FetchRequest.parse(message), Listing.parse(listings)
        tags = listing.tags_for(request)
        if not request.roots <= self._allowed:
            self._is_asking = True
            self._upstream.send(request.probe())
        # Loading takes as long as the server does.
        from refcache.intercept.from_mirror import Serving

        self._serving = self._serving or Serving(self._store, url, self._remote, path)
        if self._is_asking:
            self._await_consent(ends_responses=self._serving.ends_responses)
            self._allowed |= request.roots
        return stack.enter_context(self._serving.answering(request, listing, tags))

    def _await_consent(self, *, ends_responses: bool) -> None:
        source = self._upstream.output
        heard: list[bytes] = []
        with suppress(EOFError):
            while heard not in _CONSENT and any(heard == whole[: len(heard)] for whole in _CONSENT):
                heard += payloads(source.packet())
            self._is_asking = heard not in _CONSENT or (ends_responses and source.packet() != RESPONSE_END)
        if self._is_asking:
            raise UnusualError("The server did not agree to the request.")

    def close(self, exec_folder: str, *, server_sent_a_pack: bool) -> None:
        """After git has all that it asked for, or has given up."""
        use = self._passed_on or (self._serving.use if self._serving else None)
        if self._url and use:
            with suppress(Exception):
                from refcache.intercept.records import Ending, conclude

                has_failed = bool(self._passed_on) and not server_sent_a_pack
                ending = Ending(
                    self._url, self._remote, use, has_failed, self._why, self._began, self._serving
                )
                conclude(self._store, ending, Path(exec_folder))
