"""The relay's core. It passes on what git and its helper say, except for fetches that the cache can help.

A push or an `ls-remote` may come through here too, so the rest of refcache is loaded only for such a fetch.
"""

from __future__ import annotations

import _thread
import os
import sys
import time

from refcache.base.lean_typing import TYPE_CHECKING
from refcache.intercept import stepping_aside
from refcache.intercept.host import HostSide
from refcache.intercept.packets import LONGEST_MESSAGE, GarbledError, HungUpError, Peer, Pipes
from refcache.intercept.server import CONNECT, CONNECTED, Server

if TYPE_CHECKING:
    from refcache.intercept.exchange import Deliver
    from refcache.intercept.fetch import Fetch
    from refcache.intercept.stale import StandIn

_MOST_COMMANDS = 1000


def relay_between(
    cache_dir: str,
    url: str,
    git: Pipes,
    helper: Pipes,
    *,
    patience: float | None = None,
    host: HostSide | None = None,
    deliver: Deliver | None = None,
    stand_in: StandIn | None = None,
) -> None:
    """Relay one connection, and then keep what it downloaded. `patience` limits each wait, in seconds.

    Without `host`, git and the helper are in a container. We then trust neither, and read or run nothing of
    the job's. We close all four pipes before we keep the download, so that the job need not wait for that.
    `deliver` is then the only way into the job's repository, and `stand_in` answers in an outage.
    """
    _Conversation(cache_dir, url, Peer(git, patience), helper, host, deliver, stand_in).run()


class _Conversation:
    def __init__(
        self,
        cache_dir: str,
        url: str,
        git: Peer,
        helper: Pipes,
        host: HostSide | None,
        deliver: Deliver | None,
        stand_in: StandIn | None,
    ) -> None:
        self._deliver = deliver
        self._cache_dir, self._url, self._host = cache_dir, url, host
        self._git = git
        self._server = Server(helper, git, host, is_ssh=not url.lower().startswith(("http://", "https://")))
        self._listings: list[tuple[bytes, bytes]] = []
        self._fetch: Fetch | None = None
        self._stand_in = stand_in
        self._git_has_ended = self._is_loading = self._steps_aside = False
        self._listing_seconds = 0.0
        self._began = time.monotonic()
        self._has_old_ssh_server = False

    def run(self) -> None:
        try:
            self._talk()
        except HungUpError as error:
            # One side has ended. If it failed, it has printed its own error.
            if self._host and error.peer is self._git and not self._server.ends_by_itself():
                self._host.end_helper()
        finally:
            self._server.helper.close()
            if self._stand_in:
                self._stand_in.conclude()
            if not self._host:
                self._git.close()
            if self._fetch:
                self._fetch.conclude()
            self._note_answer()
            self._note_old_ssh_server()

    def _note_old_ssh_server(self) -> None:
        # On the host, only a repository that is still empty would have gained from the cache.
        might_have_gained = self._is_loading or not self._host
        if self._has_old_ssh_server and might_have_gained and _load():
            from refcache.intercept.records import write_down_old_protocol

            write_down_old_protocol(self._cache_dir, self._url, self._began)

    def _note_answer(self) -> None:
        """Record whether the server answered without a login, for `stale-if-error`.

        This runs even while that setting is off, because an admin may turn it on only during an outage.
        """
        has_stood_in = self._stand_in and self._stand_in.has_taken_over
        is_worth_noting = (self._is_loading or self._fetch) and not (has_stood_in or self._server.is_ssh)
        if self._host and is_worth_noting and _load("stale"):
            from refcache.intercept.stale import note_answer

            succeeded = not self._server.failure
            note_answer(self._cache_dir, self._url, self._host, self._listings, succeeded=succeeded)

    def _talk(self) -> None:
        try:
            if self._connect():
                self._server.capabilities = self._pass_response(keep=LONGEST_MESSAGE)
                while True:
                    self._take_request()
        except GarbledError:
            pass  # we don't understand it, so from here on we only copy bytes
        while True:
            self._pass_response()
            self._server.helper.send(self._git.some())

    def _connect(self) -> bool:
        """Says whether git and the server have agreed on protocol version 2."""
        if self._server.is_ssh:
            if self._host:
                self._get_ready(self._host)
            is_agreed = self._server.offers_version_2()
            self._has_old_ssh_server = not (is_agreed or self._server.failure)
            return is_agreed
        while len(self._server.commands) < _MOST_COMMANDS:
            line = self._git.line()
            if line != CONNECT and not line.startswith((b"capabilities\n", b"option ")):
                self._git.unread[:0] = line
                break
            self._server.command(line)
            if line == CONNECT and self._host:
                self._get_ready(self._host)
            if line == CONNECT and self._stand_in:
                self._server.patience = self._stand_in.patience or self._server.patience
            self._git.send(reply := self._server.reply())
            if self._server.failure:
                self._go_on_without_the_server(None)
            if line == CONNECT:
                return reply == CONNECTED
        return False

    def _get_ready(self, host: HostSide) -> None:
        """Load the rest of refcache while we wait for the server. `stale-if-error` needs it before that."""
        if not self._server.is_ssh and may_cover_outages(self._cache_dir) and _load("stale"):
            from refcache.intercept.stale import find_stand_in

            self._is_loading = True
            self._stand_in = find_stand_in(self._cache_dir, self._url, lambda: host)
        elif host.has_empty_repository():
            self._steps_aside = stepping_aside.is_marked(self._cache_dir, self._url)
            self._is_loading = not self._steps_aside and _load_meanwhile()

    def _go_on_without_the_server(self, request: bytes | None) -> None:
        """Serve from the cache, or raise the failure. `request` is None if it was the connection that failed.

        It returns only if the helper has sent the end of a response, which git must still get.
        """
        failure, stand_in = self._server.failure, self._stand_in
        assert failure
        if stand_in and stand_in.takes_over(was_silent=failure.was_silent):
            if self._fetch:
                self._fetch.abandon()
            if request is None:
                self._git.send(CONNECTED + stand_in.capabilities())
            stand_in.serve(self._git, request or self._git.message(), self._listings)
        if failure.was_silent or not self._server.helper.unread:
            if self._host and failure.was_silent:
                self._host.end_helper()
            raise failure

    def _take_request(self) -> None:
        try:
            request = self._git.message()
        except HungUpError:
            self._hear_git_end()
            self._pass_response()
            raise
        began = time.monotonic()
        is_left_alone = self._steps_aside and stepping_aside.is_small_shallow_clone(request)
        if _may_gain(request) and not is_left_alone and (fetch := self._fetch or self._begin_fetch()):
            fetch.serve(request, self._listings, self._listing_seconds)
        else:
            self._server.ask(request)
        if self._server.failure:
            self._go_on_without_the_server(request)
        is_listing = request[4:].startswith(b"command=ls-refs")
        room = LONGEST_MESSAGE - sum(len(asked) + len(told) for asked, told in self._listings) - len(request)
        if response := self._pass_response(keep=room if is_listing else 0):
            self._listings.append((request, response))
            self._listing_seconds += time.monotonic() - began

    def _begin_fetch(self) -> Fetch | None:
        if _load():
            from refcache.intercept.fetch import Fetch

            self._fetch = Fetch(
                self._cache_dir, self._url, self._git, self._server, self._host, self._deliver
            )
        return self._fetch

    def _pass_response(self, keep: int = 0) -> bytes:
        """Copy the server's response until git speaks again. Returns it, if it has at most `keep` bytes."""
        helper, kept, length = self._server.helper, [], 0
        while helper.unread or not self._git_speaks():
            self._git.send(chunk := helper.some())
            if (length := length + len(chunk)) <= keep:
                kept.append(chunk)
        return b"".join(kept) if length <= keep else b""

    def _git_speaks(self) -> bool:
        """Waits until either side speaks. Git may close its end before it has its last response."""
        if not (self._git.unread or self._git_has_ended or self._server.helper.speaks_before(self._git)):
            try:
                self._git.read_more()
            except HungUpError:
                self._hear_git_end()
        return bool(self._git.unread)

    def _hear_git_end(self) -> None:
        self._git_has_ended = True
        self._git.unread.clear()
        self._server.helper.end_input()


def may_cover_outages(cache_dir: str) -> bool:
    """False only if `stale-if-error` is surely off. Reading the settings properly is slow to load."""
    for name in ("config", "config-newer", "config-extra"):
        try:
            descriptor = os.open(f"{cache_dir}/.refcache/{name}.toml", os.O_RDONLY | os.O_NONBLOCK)
            with open(descriptor, "rb") as file:
                text = file.read() or b""
        except OSError:
            continue
        if b"stale" in text.replace(b"\0", b"").lower():  # UTF-16 has zero bytes between the letters
            return True
    return bool(os.environ.get("REFCACHE_STALE_IF_ERROR"))


def _may_gain(request: bytes) -> bool:
    """Whether the request is a fetch that the cache could speed up.

    A repository that already has commits downloads little, unless it fetches with `--unshallow`.
    """
    is_fetch = request[4:].startswith(b"command=fetch")
    return is_fetch and (b"have " not in request or b"deepen 2147483647" in request)


def _load_meanwhile() -> bool:
    """Start `_load` in a thread, which a later `_load` waits for. `threading` is slow to import."""
    sys.setswitchinterval(0.0002)  # or each chunk that we pass on would wait 5 ms for the other thread
    try:
        _thread.start_new_thread(lambda: _load() and _load("stale"), ())
    except RuntimeError:  # the job is at its limit of processes
        return _load()
    return True


def _load(module: str = "fetch") -> bool:
    try:
        __import__(name := f"refcache.intercept.{module}")
    except Exception:  # half uninstalled, or being upgraded
        return False
    # If we waited for the other thread's import and that one failed, Python raises nothing here.
    return name in sys.modules
