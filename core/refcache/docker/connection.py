"""HTTP over an engine's unix socket, with a deadline on every request."""

from __future__ import annotations

import json
import os
import socket
import struct
import sys
import time
from contextlib import suppress
from urllib.parse import quote, urlencode

from refcache.base.errors import RefcacheError
from refcache.base.events import POLL_SECONDS, Work
from refcache.base.lean_typing import NamedTuple

_MOST_BYTES = 64_000_000


class EngineError(RefcacheError):
    """The engine can't be asked, or its answer can't be used."""

    title = "Docker failed"


class SlowEngineError(EngineError):
    pass


class RefusedError(EngineError):
    """The engine answered with an error."""

    def __init__(self, path: str, status: int, words: str) -> None:
        super().__init__(f"Docker at {path} answers: {words}")
        self.status = status
        self.words = words


class HttpAnswer(NamedTuple):
    headers: dict[str, str]  # with names in lower case
    body: bytes


class Connection:
    def __init__(self, path: str, work: Work) -> None:
        self.path = path
        self.peer = 0  # the process that listens, if it is visible from here
        self._work = work

    def ask(
        self, method: str, target: str, seconds: float, query: dict[str, str] | None = None
    ) -> HttpAnswer:
        try:
            return self._parse(self._exchange(method, target, seconds, query))
        except PermissionError:
            hint = "Use sudo to see what it holds."
            raise EngineError(f"This user may not use Docker at {self.path}.", hint) from None
        except (FileNotFoundError, ConnectionRefusedError):
            raise EngineError(f"Docker at {self.path} isn't running.") from None
        except (socket.timeout, BlockingIOError):  # BlockingIOError: its queue of connections is full
            raise SlowEngineError(f"Docker at {self.path} didn't answer in time.") from None
        except OSError as error:
            raise EngineError(f"Docker at {self.path} can't be asked: {error.strerror or error}.") from None

    def not_understood(self) -> EngineError:
        return EngineError(f"Docker at {self.path} gave an answer that refcache can't read.")

    def send(
        self, method: str, target: str, seconds: float, query: dict[str, str] | None = None
    ) -> socket.socket:
        """Send a request, and return the socket that its answer comes on. Raises OSError."""
        # We speak HTTP/1.0 ourselves: its answers are never chunked, and http.client is slow to import.
        target = quote(target, safe="/:@") + (f"?{urlencode(query)}" if query else "")
        stream = socket.socket(socket.AF_UNIX)
        try:
            stream.settimeout(seconds)
            stream.connect(self.path)
            self.peer = _listening_process(stream)
            stream.sendall(
                f"{method} {target} HTTP/1.0\r\nHost: docker\r\nContent-Length: 0\r\n\r\n".encode()
            )
        except BaseException:
            stream.close()
            raise
        return stream

    def _exchange(self, method: str, target: str, seconds: float, query: dict[str, str] | None) -> bytes:
        if seconds <= 0:
            raise socket.timeout
        deadline = time.monotonic() + seconds
        answer = bytearray()
        with self.send(method, target, seconds, query) as stream:
            stream.settimeout(POLL_SECONDS)
            while time.monotonic() < deadline:
                self._work.check()
                with suppress(socket.timeout):
                    if not (chunk := stream.recv(1 << 16)):
                        return bytes(answer)
                    answer += chunk
                if len(answer) > _MOST_BYTES:
                    raise self.not_understood()
        raise socket.timeout

    def _parse(self, answer: bytes) -> HttpAnswer:
        head, ended, body = answer.partition(b"\r\n\r\n")
        first, *lines = head.decode("latin-1").split("\r\n")
        status = first[9:12]
        if not (ended and first.startswith("HTTP/1.") and status.isdecimal()):
            raise self.not_understood()
        if int(status) >= 300:
            raise RefusedError(self.path, int(status), _error_words(body) or f"status {status}")
        pairs = (line.partition(":") for line in lines)
        return HttpAnswer({name.lower(): value.strip() for name, _, value in pairs}, body)


def _error_words(body: bytes) -> str:
    words = os.fsdecode(body)
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        words = str(json.loads(body)["message"])
    return " ".join(words.split())[:300]


def _listening_process(stream: socket.socket) -> int:
    if sys.platform != "linux":
        return 0
    return int(struct.unpack("3i", stream.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0])
