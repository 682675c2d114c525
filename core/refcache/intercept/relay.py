"""Our `git-remote-http`: it passes everything between git and the real one, but for fetches that we answer.

Each push and `ls-remote` on the machine starts this, so the rest of refcache is loaded only for a fetch.
"""

from __future__ import annotations

import os
import select
import sys

from refcache.intercept.packets import Source, send
from refcache.intercept.upstream import CONNECT, Upstream

TYPE_CHECKING = False
if TYPE_CHECKING:
    from refcache.intercept.fetches import Fetches

# The launcher takes any other failure for Python's, and starts the real helper in our place.
FAILED = 121
_GIT = 1
_LONGEST_LISTING = 16_000_000


class Relay:
    def __init__(self, cache_dir: str, exec_folder: str, argv: list[str]) -> None:
        self._cache_dir = cache_dir
        self._exec_folder = exec_folder
        self._remote, self._url = argv[1], argv[-1]
        self._git = Source(0)
        self._upstream = Upstream(argv)
        self._listings: list[tuple[bytes, bytes]] = []
        self._fetches: Fetches | None = None
        self._sent_a_pack = self._git_has_ended = False

    def run(self) -> bool:
        """Says whether the real helper ended well."""
        try:
            if self._connect():
                self._converse()
            else:
                self._pass_everything()
        except (EOFError, BrokenPipeError):
            pass  # one side has ended, and has said why if that is an error
        succeeded = self._upstream.finish()
        if self._fetches:
            self._fetches.close(self._exec_folder, server_sent_a_pack=succeeded and self._sent_a_pack)
        return succeeded

    def _connect(self) -> bool:
        """Says whether git and the server have agreed on protocol version 2."""
        while (line := self._git.line()) == CONNECT or line.startswith((b"capabilities\n", b"option ")):
            send(_GIT, reply := self._upstream.command(line))
            if line == CONNECT:
                return reply == b"\n"
        self._git.unread[:0] = line
        return False

    def _converse(self) -> None:
        self._pass_response()  # the server's capabilities
        while True:
            request = self._git.message()
            is_fetch = request[4:].startswith(b"command=fetch")
            if is_fetch and self._answer(request):
                continue
            self._upstream.send(request)
            response = self._pass_response(keep=0 if is_fetch else _LONGEST_LISTING)
            if response and b"command=ls-refs" in request[:20]:
                self._listings.append((request, response))

    def _answer(self, request: bytes) -> bool:
        if self._fetches is None:
            try:
                from refcache.intercept.fetches import Fetches
            except Exception:  # half uninstalled, or being upgraded
                return False
            self._fetches = Fetches(self._cache_dir, self._remote, self._url, self._upstream)
        return self._fetches.answer(request, self._listings, _GIT)

    def _pass_response(self, keep: int = 0) -> bytes:
        """Copy what the server says until git speaks again. Returns that, if it is within `keep` bytes."""
        output, kept, length, tail = self._upstream.output, [], 0, b""
        while output.unread or not self._git_speaks():
            send(_GIT, chunk := output.some())
            if (length := length + len(chunk)) <= keep:
                kept.append(chunk)
            if not self._sent_a_pack:
                self._sent_a_pack, tail = b"packfile\n" in tail + chunk, chunk[-8:]
        return b"".join(kept) if length <= keep else b""

    def _git_speaks(self) -> bool:
        """Waits for either side. Git closes its end after its last request, and before the answer to that."""
        if self._git.unread or self._git_has_ended:
            return bool(self._git.unread)
        if (
            self._git.descriptor
            in select.select([self._git.descriptor, self._upstream.output.descriptor], [], [])[0]
        ):
            try:
                self._git.read_more()
            except EOFError:
                self._git_has_ended = True
                self._upstream.end_input()
        return bool(self._git.unread)

    def _pass_everything(self) -> None:
        while True:
            self._pass_response()
            self._upstream.send(self._git.some())


def main() -> None:
    """The arguments are the cache, the launcher's folder and the real helper's command. Stderr is on 9."""
    os.dup2(9, 2)
    os.close(9)
    relay = Relay(sys.argv[1], sys.argv[2], sys.argv[3:])
    status = FAILED
    try:
        status = 0 if relay.run() else FAILED
    except Exception as error:
        print(f"refcache: {error!r}", file=sys.stderr, flush=True)
    finally:
        os._exit(status)
