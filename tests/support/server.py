"""A git host on loopback: `git http-backend`, an LFS batch API, and faults on request."""

import base64
import gzip
import hashlib
import json
import re
import socket
import ssl
import subprocess
import threading
import time
from contextlib import suppress
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

from tests.support.isolation import tools_path

# An empty pack is no download. Git may hold the last byte of its count back for the next packet.
_PACK_WITH_OBJECTS = re.compile(rb"PACK\0\0\0\x02(?!\0\0\0(\0|[0-9a-f]{4}\x01\0)).{9}", re.DOTALL)


def make_certificate(folder, *, authority=True):
    """For 127.0.0.1, signed by itself. The one file serves the server, and the client as its CA."""
    subject = ["-subj", "/CN=127.0.0.1", "-addext", "subjectAltName=IP:127.0.0.1"]
    # rustls takes no certificate from a server that calls itself an authority.
    subject += [] if authority else ["-addext", "basicConstraints=critical,CA:FALSE"]
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", "-"]
    pem = subprocess.run(["openssl", "req", "-x509", *key, *subject], capture_output=True, check=True).stdout
    (folder / "server.pem").write_bytes(pem)
    return folder / "server.pem"


@cache
def _backend(path):
    """Going through `git` would start one more process for each request."""
    folder = subprocess.check_output(["git", "--exec-path"], env={"PATH": path}, text=True).strip()
    return f"{folder}/git-http-backend"


class GitServer(ThreadingHTTPServer):
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, root, tls=None, port=0):
        """`tls` is the file of a certificate and its key."""
        super().__init__(("127.0.0.1", port), _Handler)
        self.root = root
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.server_port}"
        if tls:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(tls)
            self.socket = context.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        self.token = None
        self.latency = 0  # seconds for each request
        self.bandwidth = None  # bytes per second
        self.fail_with = None  # a status for every request, or a list of them to use up
        self.stall = None  # "answer", or "pack" to stop in the middle of one
        self.drop = lambda: False  # whether to cut this response short
        self.cut_after = None  # bytes, of every response
        self.at_once = None  # requests; more get 429
        self.busy = 0
        self.gate = lambda request: None  # a status to refuse a request with
        self.before_request = lambda request: None
        self.protocol_v2 = True
        self.dumb = False
        self.routes = {}  # path: function of the request, returning (status, headers, body)
        self.lfs = {}
        self.stalled = threading.Event()
        self.resume = threading.Event()
        self._lock = threading.Lock()
        self._link_free_at = 0
        self.reset_counts()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def reset_counts(self):
        self.requests = []  # (method, path, Authorization headers)
        self.bytes_sent = self.packs_sent = self.lfs_sent = 0

    def add(self, counter, amount=1):
        with self._lock:
            setattr(self, counter, getattr(self, counter) + amount)

    def wait_for_the_link(self, size):
        """git-lfs downloads on several connections, which share the bandwidth."""
        if self.bandwidth:
            with self._lock:
                start = max(self._link_free_at, time.monotonic() - 0.005)
                due = self._link_free_at = start + size / self.bandwidth
            time.sleep(max(due - time.monotonic(), 0))

    @property
    def conversations(self):
        """How many times a git client came to ask."""
        return sum("/info/refs" in path for _, path, _ in self.requests)

    def lfs_pointer(self, content):
        oid = hashlib.sha256(content).hexdigest()
        self.lfs[oid] = content
        return f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize {len(content)}\n"

    def handle_error(self, request, client_address):
        pass  # clients are killed on purpose

    def close(self):
        self.resume.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *args):
        pass

    def do_GET(self):
        self.server.add("busy")
        try:
            self._answer()
        finally:
            self.server.add("busy", -1)

    def do_CONNECT(self):
        self._reply(self.server.fail_with)

    def _answer(self):
        server = self.server
        self.body = self._read_body()
        self.path = re.sub(r"^http://[^/]*", "", self.path)  # so that it can stand in for a proxy too
        authorizations = self.headers.get_all("Authorization") or []
        server.requests.append((self.command, self.path, authorizations))
        if server.at_once and server.busy > server.at_once:
            return self._reply(429)
        server.before_request(self)
        time.sleep(server.latency)
        if server.stall == "answer":
            self._stall()
        status = server.fail_with
        if isinstance(status, list):
            status = status.pop(0) if status else None
        if status := status or server.gate(self):
            return self._reply(status)
        if route := server.routes.get(self.path):
            return self._reply(*route(self))
        if len(authorizations) > 1:
            return self._reply(400)
        if self.path.startswith("/lfs-objects/"):
            server.add("lfs_sent")
            return self._lfs_object(server.lfs[self.path.rpartition("/")[2]])
        if server.token and server.token not in self._login(authorizations):
            return self._reply(401, {"WWW-Authenticate": 'Basic realm="git"'})
        if self.path.endswith("/objects/batch"):
            return self._lfs_batch()
        return self._git()

    do_POST = do_GET

    def _login(self, authorizations):
        return base64.b64decode(authorizations[0].split()[1]).decode().split(":", 1) if authorizations else []

    def _read_body(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.headers.get("Transfer-Encoding") == "chunked":
            while size := int(self.rfile.readline(), 16):
                body += self.rfile.read(size + 2)[:-2]
            self.rfile.readline()
        return gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body

    def _stall(self):
        self.server.stalled.set()
        self.server.resume.wait(120)

    def _reply(self, status, headers=None, body=b""):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
        self.server.add("bytes_sent", len(body))

    def _lfs_object(self, content):
        self._reply(200, {"Content-Length": len(content)})
        for start in range(0, len(content), 1 << 18):
            chunk = content[start : start + (1 << 18)]
            self.server.wait_for_the_link(len(chunk))
            self.server.add("bytes_sent", len(chunk))
            self.wfile.write(chunk)

    def _lfs_batch(self):
        objects = json.loads(self.body)["objects"]
        for item in objects:
            if item["oid"] in self.server.lfs:
                # As on GitHub, the content is behind a link on another host name.
                href = f"http://localhost:{self.server.server_port}/lfs-objects/{item['oid']}"
                item |= {"authenticated": True, "actions": {"download": {"href": href}}}
            else:
                item["error"] = {"code": 404, "message": "Object does not exist"}
        body = json.dumps({"transfer": "basic", "objects": objects}).encode()
        self._reply(200, {"Content-Type": "application/vnd.git-lfs+json"}, body)

    def _git(self):
        path, _, query = self.path.partition("?")
        env = {
            "PATH": tools_path(),
            "GIT_PROJECT_ROOT": str(self.server.root),
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_CONFIG_NOSYSTEM": "1",
            "GIT_PROTOCOL": self.headers.get("Git-Protocol", "") if self.server.protocol_v2 else "",
            "PATH_INFO": re.sub(r"/+", "/", unquote(path)),
            "QUERY_STRING": "" if self.server.dumb else query,
            "REQUEST_METHOD": self.command,
            "CONTENT_TYPE": self.headers.get("Content-Type", ""),
            "CONTENT_LENGTH": str(len(self.body)),
            "REMOTE_USER": "test",
        }
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([_backend(tools_path())], env=env, **pipes) as backend:
            threading.Thread(target=self._feed, args=(backend,), daemon=True).start()
            headers = dict(
                line.decode().strip().split(": ", 1) for line in iter(backend.stdout.readline, b"\r\n")
            )
            self.send_response(int(headers.pop("Status", "200")[:3]))
            for name, value in {**headers, "Transfer-Encoding": "chunked"}.items():
                self.send_header(name, value)
            self.end_headers()
            self._stream(backend.stdout)

    def _feed(self, backend):
        with suppress(BrokenPipeError, ValueError), backend.stdin:
            backend.stdin.write(self.body)

    def _stream(self, source):
        server = self.server
        pack_bytes, tail, due, sent = None, b"", 0, 0
        dropping = server.drop()
        while chunk := source.read1(16384):
            if pack_bytes is None and _PACK_WITH_OBJECTS.search(tail + chunk):
                server.add("packs_sent")
                pack_bytes = 0
            tail = (tail + chunk)[-16:]
            if pack_bytes is not None:
                if server.stall == "pack" and pack_bytes > 100_000:
                    self._stall()
                pack_bytes += len(chunk)
            sent += len(chunk)
            if dropping or sent > (server.cut_after or sent):
                self.wfile.write(b"%x\r\n%s" % (len(chunk), chunk[: len(chunk) // 2]))
                self.connection.shutdown(socket.SHUT_RDWR)
                self.close_connection = True
                return
            if server.bandwidth:
                due = max(due, time.monotonic() - 0.005) + len(chunk) / server.bandwidth
                time.sleep(max(due - time.monotonic(), 0))
            server.add("bytes_sent", len(chunk))
            self.wfile.write(b"%x\r\n%s\r\n" % (len(chunk), chunk))
        self.wfile.write(b"0\r\n\r\n")
