"""Serves a fetch from the cache. The job's request still goes to the server, with what the cache has added.

So the server checks the job's login, and sends only the objects that the cache lacks.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import chain

from refcache.base.events import CacheUse
from refcache.git.pack_index import PackIndex
from refcache.intercept import room
from refcache.intercept.answer import Answer, build_answer, build_around, send_answer, tags_to_follow
from refcache.intercept.claims import add_claims
from refcache.intercept.exchange import Exchange
from refcache.intercept.history_pack import History, history_for, keep_history
from refcache.intercept.host import last_status
from refcache.intercept.keeping import is_worth_keeping, keep_new
from refcache.intercept.packets import HungUpError
from refcache.intercept.request import FetchRequest, UnusualError
from refcache.intercept.response import Response

_PACK_HEADER = 12
# After this many bytes of a pack that we can't use, a new connection is cheaper than reading the rest.
_WORTH_HANGING_UP = 200_000
# HTTP statuses that our added lines may have caused. With any other status, the job's own request would have
# failed in the same way.
_ABOUT_THE_REQUEST = (200, 400, 411, 413, 414, 415, 422, 500)


class FromCache:
    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._server, self._request = exchange.server, exchange.request
        self._holdings, self._report = exchange.holdings, exchange.report
        self._received: PackIndex | None = None
        self._history: History | None = None
        self._to_keep: Answer | None = None

    def serve(self) -> bool:
        """Try to answer the fetch from the cache.

        If this returns False or raises, the caller must send the job's own request. The helper is ready for
        it.
        """
        exchange, holdings = self._exchange, self._holdings
        holdings.choose_place_for_answers(is_cut=self._request.cuts_history)
        response = None
        try:
            if not (claims := add_claims(exchange)):
                return False
            enlarged, has_all = claims
            if not self._server.ask(enlarged.encode()):
                return not self._may_ask_again()
            self._server.has_own_response = True
            response = Response(self._server.helper, enlarged.id_length)
            if not response.read_sections() and self._would_refuse_the_job_too(response, enlarged):
                exchange.git.send(response.refusal)
                return True
            answer = self._build(response, enlarged)
        except HungUpError:
            raise
        except Exception as error:
            if response and not self._discard(response):
                return True
            holdings.note_failure(error)
            raise
        is_hit = has_all and (self._request.depth == 1 or not self._received)
        is_shallow_hit_in_mirror = is_hit and self._request.depth and not holdings.uses_copy
        if is_worth_keeping(self._request) and not is_shallow_hit_in_mirror:
            self._to_keep = answer
        self._report.use = CacheUse.HIT if is_hit else CacheUse.UPDATED
        send_answer(exchange, answer, response.remarks)
        return True

    def keep(self) -> None:
        if self._to_keep and self._holdings.is_scratch_in_cache:
            keep_new(self._exchange, self._to_keep, self._received)
            if self._history and self._history.is_new:
                keep_history(self._exchange, self._history)

    def _may_ask_again(self) -> bool:
        """Our request got no response. If our lines may be the cause, connect again for the job's own."""
        trace = self._exchange.host.trace() if self._exchange.host else None
        if trace is not None and last_status(trace) not in _ABOUT_THE_REQUEST:
            return False
        self._holdings.note_failure(
            refusal := UnusualError("The server refused the request that listed the cache's commits.")
        )
        self._report.use, self._report.note = CacheUse.BYPASSED, str(refusal)
        return self._server.start_again()

    def _would_refuse_the_job_too(self, response: Response, enlarged: FetchRequest) -> bool:
        """Whether the server would also refuse the job's own request.

        A server ignores an unknown `have` or `shallow`, so only a `want` that we added could be at fault.
        """
        return bool(response.refusal) and set(enlarged.values("want")) <= set(self._request.values("want"))

    def _discard(self, response: Response) -> bool:
        """Make the helper ready for another request. False if the connection failed, which git will see."""
        if self._server.is_ssh and response.has_ended and not response.is_whole:
            return self._server.start_again()  # over SSH, a server hangs up after an error
        is_long = not response.has_ended and self._report.fetched_bytes >= _WORTH_HANGING_UP
        if not (is_long and self._server.start_again()):
            for _ in response.pack():
                pass
        return not response.was_cut

    def _build(self, response: Response, enlarged: FetchRequest) -> Answer:
        request, scratch = self._request, self._holdings.scratch
        if response.shallow and not request.cuts_history:
            raise UnusualError("The server's own repository is shallow.")
        deepened = set(response.unshallow)
        claimed = enlarged.values("shallow") if request.depth else []
        if request.unshallows and not deepened.issuperset(enlarged.values("shallow")):
            raise UnusualError("The server lacks the history of a commit that the job has.")
        cuts = [*response.shallow, *(commit for commit in claimed if commit not in deepened)]
        self._receive(response, cuts)
        wants, named = request.wanted(response.wanted_refs), response.shallow
        if (request.depth or 0) > 1 and not set(wants).issuperset(enlarged.values("want")):
            # The server has counted the depth from the tags that we added, too.
            cuts = named = scratch.boundary_at(request.depth or 0, wants, cuts)
        tags = tags_to_follow(scratch, request, self._exchange.listing, self._received)
        self._history = history = history_for(self._exchange, wants)
        if history and (answer := build_around(self._exchange, history, response.wanted_refs, tags)):
            return answer
        answer = build_answer(self._exchange, response.wanted_refs, tags, cuts)
        # With `--shallow-since`, the server also names shallow commits outside its pack. Git records those.
        return answer._replace(boundary=list(dict.fromkeys([*named, *answer.boundary])))

    def _receive(self, response: Response, cuts: list[str]) -> None:
        scratch, chunks, start = self._holdings.scratch, self._counted(response.pack()), b""
        while len(start) < _PACK_HEADER and (chunk := next(chunks, None)) is not None:
            start += chunk
        if start[8:_PACK_HEADER] == bytes(4):  # no objects
            for _ in chunks:
                pass
            self._report.fetched_bytes = 0
        elif start:
            check_links = not self._exchange.host and not self._request.filter  # a container may lie
            if check_links:
                scratch.cut_history_at(cuts)
            rest = room.while_there_is_room(
                partial(room.require_room_to_borrow, self._exchange.store), chain([start], chunks)
            )
            self._received = scratch.take_in_stream(rest, check_links=check_links)
        if not response.is_whole:
            raise UnusualError("The server sent no pack for the request that listed the cache's commits.")

    def _counted(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            self._report.fetched_bytes += len(chunk)
            yield chunk
