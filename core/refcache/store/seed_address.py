"""Where an export is: a folder, a web address or an s3:// address."""

from __future__ import annotations

import os
import re

from refcache.base.errors import InputError
from refcache.base.urls import MAX_URL_LENGTH, redact

MANIFEST = "manifest.json"
_SEGMENT = r"(?!\.\.?(?:/|$))[^/]+"
_BUCKET = rf"[A-Za-z0-9][\w.-]*(/{_SEGMENT})*"
_WEBSITE = r"([^/\s]*@)?(\[[0-9A-Fa-f:.]+\]|\w[\w.-]*)(:[0-9]{1,5})?(/[^?#]*)?"


def parse_address(text: str) -> str:
    """Check an address. A folder is returned as an absolute path, and a scheme in lower case."""
    if not text or len(text) > MAX_URL_LENGTH or not text.isprintable():
        raise _malformed(text, "it is empty, too long, or has a control character")
    scheme, rest = re.match(r"(?i)(?:(s3|https?|[a-z][a-z0-9+]*(?=://)):(?=/))?(.*)", text).groups("")  # type: ignore[union-attr]
    scheme = scheme.lower()
    if scheme == "file" and rest.startswith("///"):
        scheme, rest = "", rest[2:]
    # Accept the address of the export's manifest too, since people copy that.
    rest = re.sub(rf"(^|/){re.escape(MANIFEST)}$", r"\1", rest)
    if not scheme:
        return os.path.abspath(os.path.expanduser(rest))
    if scheme not in ("s3", "http", "https"):
        raise _malformed(text, f"{scheme}:// is not supported")
    if not re.fullmatch(f"//{_BUCKET if scheme == 's3' else _WEBSITE}", rest := rest.rstrip("/")):
        form = "bucket/prefix, without keys" if scheme == "s3" else "host/path, without ? or #"
        raise _malformed(text, f"its form is {scheme}://{form}")
    return f"{scheme}:{rest}"


def parse_seed(text: str) -> str:
    """Parse the setting `seed`. An empty result means that there is no seed."""
    return "" if text.strip().lower() in ("", "none") else parse_address(text.strip())


def seed_to_save(text: str) -> str:
    """The value to save in the settings.

    Every job can read it, from any directory, so it must be absolute and have no login.
    """
    if re.match(r"https?://[^/]*@", seed := parse_seed(text)):
        raise InputError("A seed's login can't be saved in the cache.", "Set REFCACHE_SEED instead.")
    return seed or "none"


def _malformed(text: str, reason: str) -> InputError:
    shown = re.sub(r"(://)\S*@", r"\1***@", redact(text)).partition("?")[0]
    return InputError(
        f"'{shown[:200]}' is not the address of an export: {reason}.",
        "Give a folder, an http(s) address or s3://bucket/prefix.",
    )
