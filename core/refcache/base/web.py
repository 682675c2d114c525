"""Plain HTTP downloads, for the two things that git doesn't fetch: archives and bundles."""

from __future__ import annotations

import http.client
import socket
import time
import urllib.request
from collections.abc import Sequence
from contextlib import suppress
from email.message import Message
from typing import IO, Any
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


def download(
    url: str,
    file: IO[bytes],
    work: Work,
    timeout: float,
    authorization: str | None = None,
    limit: int = 2**63,
    delays: Sequence[float] = (0.5, 2.0),
) -> None:
    """Write the answer to `file`. The authorization never follows a redirect to another server."""
    shown = redact(url)
    for delay in (*delays, None):
        file.seek(0)
        file.truncate()
        try:
            return _download(url, file, work, timeout, authorization, limit)
        except HTTPError as error:
            problem, wait = _judge(error, shown)
            error.close()
        except (URLError, http.client.HTTPException, ConnectionError, socket.timeout) as error:
            problem, wait = WebError(f"{shown} can't be reached ({getattr(error, 'reason', error)})."), 0
        if delay is None or wait is None or wait > _LONGEST_RATE_LIMIT_WAIT:
            raise problem
        work.sleep(max(delay, wait))
    raise AssertionError("the last try returns or raises")


def _download(
    url: str, file: IO[bytes], work: Work, timeout: float, authorization: str | None, limit: int
) -> None:
    headers = {"User-Agent": "refcache", **({"Authorization": authorization} if authorization else {})}
    opener = urllib.request.build_opener(_Redirects)
    with opener.open(urllib.request.Request(url, headers=headers), timeout=timeout or None) as response:
        expected = response.length
        started = reported = time.monotonic()
        while chunk := response.read1(1 << 16):
            work.check()
            file.write(chunk)
            if file.tell() > limit:
                raise RefcacheError(f"{redact(url)} is larger than the {limit:,} bytes that it may have.")
            if (now := time.monotonic()) - reported > 0.1:
                reported = now
                percent = file.tell() * 100 // expected if expected else None
                work.emit(
                    Progress(
                        redact(url), "Downloading", percent, file.tell(), int(file.tell() / (now - started))
                    )
                )
        if expected is not None and file.tell() < expected:
            raise ConnectionError("the download was cut short")
    file.flush()


def _judge(error: HTTPError, shown: str) -> tuple[WebError, float | None]:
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
