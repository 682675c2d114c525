"""An export in S3 or a compatible store, through obstore, which reads the AWS_ variables."""

from __future__ import annotations

import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, cast

from refcache.base.errors import RefcacheError
from refcache.base.events import Work
from refcache.base.units import DAY
from refcache.base.urls import redact
from refcache.base.web import Destination
from refcache.store.seeds.storage.interface import (
    CHUNK_BYTES,
    File,
    MissingFileError,
    Timeouts,
    UnavailableError,
    WritableStorage,
)

if TYPE_CHECKING:
    from obstore import GetOptions
    from obstore.store import ClientConfig

# S3 takes parts of at least 5 MiB, and at most 10,000 of them. Each part on its way is in memory.
_PART_BYTES = 5 << 20
_MOST_PARTS = 10_000
_PARTS_AT_ONCE = 3
_RETRIES, _RETRIES_FOR_A_JOB = 8, 2
_KEYS_HINT = "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and what they may do in this bucket."
_PLACE_HINT = "Check the bucket's name, AWS_REGION and AWS_ENDPOINT_URL."
_ENDPOINTS = ("ENDPOINT_URL_S3", "ENDPOINT_URL", "ENDPOINT")
_WORDS = ("ACCESS_KEY_ID", "SESSION_TOKEN", "REGION", "DEFAULT_REGION")
_VARIABLES = {
    **dict.fromkeys(
        _ENDPOINTS, (r"(?i)https?://[!-~]+", "must be an address that starts with https:// or http://")
    ),
    "SECRET_ACCESS_KEY": (r"[^\r\n]*", "has a line break in it"),
    **dict.fromkeys(_WORDS, ("[!-~]*", "has a line break, a space or an unusual character in it")),
}


def part_bytes(size_bytes: int) -> int:
    return max(_PART_BYTES, math.ceil(size_bytes / _MOST_PARTS))


class BucketStorage(WritableStorage):
    takes_differences = True

    def __init__(self, address: str, timeouts: Timeouts) -> None:
        super().__init__(address, timeouts)
        _require_obstore(address)
        from obstore.store import S3Store

        bucket, _, prefix = address.removeprefix("s3://").partition("/")
        _check_variables(address)
        options = _client_options(timeouts)
        with self._explaining(""):
            self._store = S3Store(
                bucket,
                prefix=prefix or None,
                client_options=options,
                disable_bulk_delete=True,  # Google's store, for one, has no DeleteObjects
                retry_config={"max_retries": _RETRIES_FOR_A_JOB if timeouts.job_is_waiting else _RETRIES},
            )

    def _read(self, name: str, destination: Destination, work: Work) -> None:
        """obstore resumes a broken download only a few times, and only in the first three minutes.

        So we resume it ourselves.
        """
        from obstore.exceptions import GenericError, PreconditionError

        received, rest = 0, cast("GetOptions", {})
        with self._explaining(name):
            while True:
                earlier, tag = received, None
                try:
                    tag = (answer := self._store.get(name, options=rest)).meta["e_tag"]
                    for chunk in answer.stream(CHUNK_BYTES):
                        destination.write(bytes(chunk))
                        received += len(chunk)
                    return
                except PreconditionError:
                    if not rest:
                        raise
                    destination.restart()
                    received, rest = 0, {}
                except GenericError:
                    if received == earlier or not tag:
                        raise
                    rest = {"range": {"offset": received}, "if_match": tag}

    def _files(self) -> dict[str, File]:
        with self._explaining(""):
            # obstore asks for page after page, of 1,000 names each.
            return {
                item["path"]: File(
                    item["size"], item["last_modified"].timestamp(), f"{item['e_tag']}{item['last_modified']}"
                )
                for item in self._store.list_with_delimiter()["objects"]
            }

    def _write(self, name: str, chunks: Iterator[bytes], size_bytes: int) -> None:
        with self._explaining(name):
            if size_bytes <= _PART_BYTES:
                self._store.put(name, b"".join(chunks), use_multipart=False)
            else:
                self._store.put(
                    name, chunks, chunk_size=part_bytes(size_bytes), max_concurrency=_PARTS_AT_ONCE
                )

    def _delete(self, names: Sequence[str]) -> None:
        with self._explaining(""):
            try:
                self._store.delete(list(names))
            # Another export has deleted one first. Amazon's S3 ignores that, but other stores fail.
            except FileNotFoundError:
                for name in names:
                    with suppress(FileNotFoundError):
                        self._store.delete(name)

    @contextmanager
    def _explaining(self, name: str) -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            yield
        except (BaseError, FileNotFoundError, ValueError) as error:
            raise _explained(error, self.where(name) if name else self.address) from None
        except BaseException as error:
            # A panic in Rust is no Exception, and its class can't be imported.
            if type(error).__name__ != "PanicException":
                raise
            message = f"obstore failed on {self.address} ({redact(str(error))[:200]})."
            raise UnavailableError(message, "Check the AWS_ variables.") from None


def _check_variables(address: str) -> None:
    """Check the AWS_ variables. obstore panics at bad ones without naming them.

    Never quote a value, which may be a secret.
    """
    for name, (pattern, problem) in _VARIABLES.items():
        if (value := os.environ.get(f"AWS_{name}")) is not None and not re.fullmatch(pattern, value):
            raise UnavailableError(f"{address} can't be used: AWS_{name} {problem}.")


def _require_obstore(address: str) -> None:
    if sys.flags.no_site and not find_spec("obstore"):
        import site

        site.main()  # the Action and the filler start without this Python's packages
    if not find_spec("obstore"):
        raise UnavailableError(
            f"{address} needs refcache's s3 extra, which is not installed.",
            "Get it with `pip install '/path/to/refcache[s3]'`, "
            "or `pip install 'refcache[s3] @ git+URL'` with the URL of refcache's repository.",
        )


def _client_options(timeouts: Timeouts) -> ClientConfig:
    """Options for obstore's HTTP client. They replace its own AWS_ variables, such as AWS_ALLOW_HTTP."""
    endpoints = (os.environ.get(f"AWS_{name}", "") for name in _ENDPOINTS)
    options: ClientConfig = {
        "allow_http": any(endpoint.lower().startswith("http://") for endpoint in endpoints),
        "timeout": timedelta(seconds=DAY),  # the default would end any download after 30 s
        "read_timeout": timedelta(seconds=timeouts.socket_timeout or DAY),
        "user_agent": "refcache",
    }
    if certificates := os.environ.get("AWS_CA_BUNDLE"):
        options["root_certificate"] = Path(certificates).read_bytes()
    return options


def _explained(error: Exception, where: str) -> RefcacheError:
    """Our error for one of obstore's.

    It never quotes the store's whole answer, which may repeat the session token.
    """
    text = str(error)
    status = re.search(r"status code: ([0-9]{3})", text)
    code = re.search(r"<Code>(\w{1,60})</Code>", text)
    answer = ", ".join(filter(None, (status and f"HTTP {status[1]}", code and code[1])))
    if isinstance(error, FileNotFoundError) and "NoSuchBucket" not in answer:
        return MissingFileError(f"{where} was not found.")
    if status and (status[1] in ("401", "403") or re.search("Token|AccessKey|Signature", answer)):
        return UnavailableError(f"{where} refused access ({answer}).", _KEYS_HINT)
    hint = _PLACE_HINT
    if not os.environ.get("AWS_ACCESS_KEY_ID"):
        hint += " AWS_ACCESS_KEY_ID is not set, and profiles in ~/.aws are not read."
    if answer:
        is_busy = status and status[1].startswith(("5", "429"))
        return UnavailableError(f"{where} answered {answer}.", "Try again later." if is_busy else hint)
    summary, _, details = text.partition("\n\nDebug source:")
    causes = re.findall(r'message: "([^"]*)"|\b(TimedOut|InvalidCertificate)\b', details)
    summary = re.sub(r"\?\S+", "", redact(summary.partition("\n")[0]))  # a query may hold a token
    reason = "".join(causes[-1]) if causes else summary[:300]
    return UnavailableError(f"{where} can't be reached ({reason}).", hint)
