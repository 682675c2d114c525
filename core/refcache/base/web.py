"""Plain HTTP downloads, for the two things that git doesn't fetch: archives and bundles."""

from __future__ import annotations

import http.client
import ipaddress
import os
import re
import socket
import ssl
import time
import urllib.request
from collections.abc import Sequence
from contextlib import suppress
from email.message import Message
from typing import Any, Protocol
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit

from refcache.base.errors import RefcacheError
from refcache.base.events import Progress, Work
from refcache.base.units import format_time
from refcache.base.urls import redact

_LONGEST_RATE_LIMIT_WAIT = 60


class WebError(RefcacheError):
    def __init__(self, message: str, hint: str = "", *, status: int = 0) -> None:
        super().__init__(message, hint)
        self.status = status  # 0 if the server gave no answer, or only asked us to wait


class _Redirects(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, req: urllib.request.Request, *args: Any) -> urllib.request.Request | None:
        redirected = super().redirect_request(req, *args)
        if redirected and urlsplit(redirected.full_url)[:2] != urlsplit(req.full_url)[:2]:
            redirected.remove_header("Authorization")
        return redirected


class _Proxies(urllib.request.ProxyHandler):
    def proxy_open(self, req: urllib.request.Request, proxy: str, type: str) -> Any:
        is_direct = _is_in_no_proxy(urlsplit(req.full_url).hostname or "")
        return None if is_direct else super().proxy_open(req, proxy, type)


def _is_in_no_proxy(host: str) -> bool:
    """Whether `no_proxy` names this host, as curl reads it. urllib knows no address ranges or spaces."""
    entries = re.split(r"[,\s]+", (os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")).lower())
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return any(f".{host.rstrip('.')}".endswith(f".{entry.strip('.')}") for entry in entries)
    for entry in entries:
        with suppress(ValueError):
            if address in ipaddress.ip_network(entry, strict=False):
                return True
    return False


class Destination(Protocol):
    def restart(self) -> None:
        """Forget what was written, since the download starts over."""

    def write(self, chunk: bytes) -> None: ...


def download(
    url: str,
    destination: Destination,
    work: Work,
    timeout: float,
    authorization: str | None = None,
    delays: Sequence[float] = (0.5, 2.0),
) -> None:
    """Download a file, with retries. A broken download resumes where it stopped.

    `authorization` is never sent to another server after a redirect.
    """
    shown, transfer = redact(url), _Transfer(url, destination, work, timeout, authorization)
    tries, furthest = 0, 0
    while True:
        try:
            return transfer.resume()
        except HTTPError as error:
            problem, wait = _explain_status(error, shown)
            error.close()
        except (URLError, http.client.HTTPException, ConnectionError, socket.timeout, ssl.SSLError) as error:
            problem, wait = WebError(f"{shown} can't be reached ({getattr(error, 'reason', error)})."), 0
        if transfer.version and transfer.received > furthest:
            tries, furthest = 0, transfer.received
        if tries == len(delays) or wait is None or wait > _LONGEST_RATE_LIMIT_WAIT:
            raise problem
        work.sleep(max(delays[tries], wait))
        tries += 1


class _Transfer:
    def __init__(
        self, url: str, destination: Destination, work: Work, timeout: float, authorization: str | None
    ) -> None:
        self._url, self._destination, self._work, self._timeout = url, destination, work, timeout
        self._headers = {"User-Agent": "refcache"} | (
            {"Authorization": authorization} if authorization else {}
        )
        self.received = 0
        self.version = ""  # the content's ETag or date, which is needed to resume

    def resume(self) -> None:
        rest = {"Range": f"bytes={self.received}-", "If-Range": self.version} if self.version else {}
        request = urllib.request.Request(self._url, headers=self._headers | rest)
        opener = urllib.request.build_opener(_Redirects, _Proxies)
        with opener.open(request, timeout=self._timeout or None) as response:
            if response.status != 206:
                self._start_over(response.headers)
            elif not response.headers.get("Content-Range", "").startswith(f"bytes {self.received}-"):
                self.version = ""
                raise ConnectionError("it sent another part than was asked for")
            self._receive(response)

    def _start_over(self, headers: Message) -> None:
        if self.received:
            self._destination.restart()
        tag, self.received = headers.get("ETag", ""), 0
        # If-Range doesn't accept a weak ETag, which starts with W/.
        self.version = tag if tag.startswith('"') else headers.get("Last-Modified", "")

    def _receive(self, response: http.client.HTTPResponse) -> None:
        earlier, started = self.received, time.monotonic()
        expected, reported = earlier + (response.length or 0), started
        while chunk := response.read1(1 << 16):
            self._work.check()
            self._destination.write(chunk)
            self.received += len(chunk)
            if (now := time.monotonic()) - reported > 0.1:
                reported, rate = now, int((self.received - earlier) / (now - started))
                percent = self.received * 100 // expected if expected > earlier else None
                self._work.emit(Progress(redact(self._url), "Downloading", percent, self.received, rate))
        if self.received < expected:
            raise ConnectionError("the download was cut short")


def _explain_status(error: HTTPError, shown: str) -> tuple[WebError, float | None]:
    """What to tell the user, and how long to wait before another try; None if that is pointless."""
    status = f"HTTP {error.code}"
    if error.code in (403, 429) and (wait := _rate_limit_wait(error.headers)) is not None:
        again = format_time(time.time() + wait)[:19]
        return WebError(f"{shown} is over its rate limit ({status}).", f"Try again after {again}Z."), wait
    if error.code in (401, 403):
        return WebError(f"{shown} refused access ({status}).", "Check the token.", status=error.code), None
    if error.code == 404:
        return WebError(
            f"{shown} was not found ({status}).", "Check the name and the token.", status=404
        ), None
    may_pass = error.code >= 500 or error.code == 429
    return WebError(f"{shown} answered {status}.", status=error.code), 0 if may_pass else None


def _rate_limit_wait(headers: Message) -> float | None:
    with suppress(ValueError):
        if "retry-after" in headers:
            return min(int(headers["retry-after"]), 10**6)
        if headers.get("x-ratelimit-remaining") == "0":
            return min(max(int(headers.get("x-ratelimit-reset", "")) - time.time(), 0), 10**6)
    return None
