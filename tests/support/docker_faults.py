"""A socket that answers as a test says, for what no real engine does on request."""

import json
import socket
import threading
from contextlib import suppress
from urllib.parse import unquote

HANG = object()


def answer(body, status=200, version="1.45"):
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    return f"HTTP/1.0 {status} X\r\nApi-Version: {version}\r\n\r\n".encode() + data


class ScriptedEngine:
    """`reply` gets a request's method and target, and returns bytes, HANG, or None to ask `real`."""

    def __init__(self, path, reply, real=None):
        self.path, self.reply, self.requests = str(path), reply, []
        self._real, self._open = real, []
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(self.path)
        self._listener.listen()
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        while self._listener.fileno() >= 0:
            with suppress(OSError):
                client, _ = self._listener.accept()
                self._open.append(client)
                request = client.recv(1 << 20)
                self.requests.append(unquote(request.decode().partition(" HTTP/")[0]))
                if (reply := self.reply(self.requests[-1])) is not HANG:
                    client.sendall(self._forward(request) if reply is None else reply)
                    client.close()

    def _forward(self, request):
        with socket.socket(socket.AF_UNIX) as engine, engine.makefile("rb") as answers:
            engine.connect(str(self._real))
            engine.sendall(request)
            return answers.read()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._listener.shutdown(socket.SHUT_RDWR)
        for stream in (self._listener, *self._open):
            stream.close()
