"""Git's own HTTP helper, through which we reach the server with the job's login, proxy and certificates."""

from __future__ import annotations

import os

from refcache.intercept.packets import Source, send

# Python ignores SIGPIPE and SIGXFSZ, and a child would inherit that. The signal module is slow to load.
_IGNORED_BY_PYTHON = (13, 25)
_SIGTERM = 15
CONNECT = b"stateless-connect git-upload-pack\n"


class Upstream:
    def __init__(self, argv: list[str]) -> None:
        self._argv = argv
        self._commands: list[bytes] = []
        self._start()

    def _start(self) -> None:
        (their_input, self._input), (output, their_output) = os.pipe(), os.pipe()
        actions = [(os.POSIX_SPAWN_DUP2, their_input, 0), (os.POSIX_SPAWN_DUP2, their_output, 1)]
        self._pid = os.posix_spawn(
            self._argv[0], self._argv, os.environ, file_actions=actions, setsigdef=_IGNORED_BY_PYTHON
        )
        os.close(their_input)
        os.close(their_output)
        self.output = Source(output)

    def send(self, data: bytes) -> None:
        send(self._input, data)

    def command(self, line: bytes) -> bytes:
        """Pass on `capabilities`, an `option` or CONNECT, and return the reply."""
        self._commands.append(line)
        self.send(line)
        reply = self.output.line()
        while line == b"capabilities\n" and not reply.endswith(b"\n\n"):
            reply += self.output.line()
        return reply

    def start_again(self) -> None:
        """Get back to where git believes that we are, after a request of our own has gone wrong."""
        os.kill(self._pid, _SIGTERM)
        self.finish()
        self._start()
        commands, self._commands = self._commands, []
        if [self.command(line) for line in commands][-1] != b"\n":
            raise EOFError
        self.output.message()

    def end_input(self) -> None:
        if self._input >= 0:
            os.close(self._input)
            self._input = -1

    def finish(self) -> bool:
        """Says whether the helper ended well."""
        self.end_input()
        os.close(self.output.descriptor)
        return os.waitpid(self._pid, 0)[1] == 0
