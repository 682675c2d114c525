"""The server, as we reach it through the helper: git's own HTTP helper, or ssh."""

from __future__ import annotations

from refcache.intercept.host import HostSide
from refcache.intercept.packets import (
    FLUSH,
    LARGEST_PAYLOAD,
    RESPONSE_END,
    GarbledError,
    HungUpError,
    Peer,
    Pipes,
)

CONNECT = b"stateless-connect git-upload-pack\n"
CONNECTED = b"\n"
_LAST_SECONDS = 2


class Server:
    def __init__(self, pipes: Pipes, git: Peer, host: HostSide | None, *, is_ssh: bool) -> None:
        self.is_ssh = is_ssh
        self.helper = Peer(pipes, git.patience, on_behalf_of=git)
        self.capabilities = b""
        self.commands: list[bytes] = []
        self.patience = git.patience  # for the start of a response
        self.failure: HungUpError | None = None  # if the latest request got no response
        # Whether we have read a response that git didn't see. Its closing packets may still be unread.
        self.has_own_response = False
        self._git = git
        self._host = host

    def command(self, line: bytes) -> None:
        """Pass on `capabilities`, an `option` or CONNECT."""
        self.commands.append(line)
        self.helper.send(line)

    def reply(self) -> bytes:
        """The helper's reply to the latest command. It is empty if the helper has failed."""
        if not self._hear(1):
            return b""
        reply = self.helper.line()
        while self.commands[-1] == b"capabilities\n" and not reply.endswith(b"\n\n"):
            if len(reply) > LARGEST_PAYLOAD:
                self.helper.unread[:0] = reply
                raise GarbledError
            reply += self.helper.line()
        return reply

    def offers_version_2(self) -> bool:
        """Whether the SSH server's first message offers protocol version 2. The message stays unread."""
        return self._hear(4) in (b"000d", b"000e") and self._hear(13)[4:] == b"version 2"

    def ask(self, request: bytes) -> bool:
        """Send a request, and say whether a response has begun. If none has, `failure` is set."""
        self.helper.send(request)
        # A flush may follow an error. From git 2.28, the helper marks the end of each response too.
        ends = (FLUSH, RESPONSE_END) if self.has_own_response else ()
        for end in ends:
            if self._hear(4) == end:
                self.helper.take(4)
        self.has_own_response = False
        if not self.failure and self._hear(4) == RESPONSE_END:
            self.failure = HungUpError(self.helper)
        return not self.failure

    def _hear(self, length: int) -> bytes:
        """Peek at the start of a response. If none comes, this sets `failure` and returns no bytes."""
        usual, self.helper.patience = self.helper.patience, self.patience
        try:
            return self.helper.peek(length)
        except HungUpError as error:
            if error.peer is not self.helper:
                raise
            self.failure = error
            return b""
        finally:
            self.helper.patience = usual

    def ends_by_itself(self) -> bool:
        """After git has gone, wait briefly for the helper to save its cookies. Returns whether it ended."""
        self.helper.end_input()
        return self.helper.ends_within(_LAST_SECONDS)

    def start_again(self) -> bool:
        """Start a new helper, and repeat git's commands to it. False in a container, where we can't."""
        if not self._host:
            return False
        self._host.end_helper()
        self.helper.close()
        self.helper = Peer(self._host.start_helper(), on_behalf_of=self._git)
        self.failure, self.has_own_response = None, False
        commands, self.commands = self.commands, []
        for line in commands:
            self.command(line)
            if self.reply() != CONNECTED and line == CONNECT:
                raise HungUpError(self.helper)
        if self.is_ssh and not self.offers_version_2():
            raise HungUpError(self.helper)
        self.helper.message()  # the server's capabilities
        return True
