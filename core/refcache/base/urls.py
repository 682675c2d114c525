"""Repository URLs: reading them, keeping their secrets apart, and telling which name the same repository."""

from __future__ import annotations

import os
import re
import sys
from urllib.parse import unquote

from refcache.base.errors import InputError
from refcache.base.lean_typing import NamedTuple

try:
    # Python's built-in SHA-256 is enough for a few short texts. hashlib would load OpenSSL, which adds 4 ms
    # to every job.
    _sha256 = __import__("_sha2" if sys.version_info >= (3, 12) else "_sha256").sha256
except ImportError:
    from hashlib import sha256 as _sha256

GITHUB = "https://github.com"
MAX_URL_LENGTH = 2048
_DEFAULT_PORTS = {"https": 443, "http": 80, "ssh": 22, "git": 9418}
_SCHEME_ALIASES = {"git+ssh": "ssh", "ssh+git": "ssh"}
_CASE_BLIND_HOSTS = ("github.com", "gitlab.com", "bitbucket.org")
_HOST = r"(\[[0-9A-Fa-f:.]+\]|\w[\w.-]*)"
_HINT = "Give an https or ssh URL, a local path, or owner/name."


class RepoUrl(NamedTuple):
    """A checked URL. Only `login` holds a secret, and printing never shows it."""

    text: str  # as given, but without any password or token
    scheme: str
    host: str
    port: int | None  # None for the scheme's default
    path: str
    ssh_user: str = ""
    login: tuple[str, str | None] | None = None

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"RepoUrl({self.text!r})"

    @property
    def is_local(self) -> bool:
        return self.scheme == "file"

    @property
    def authority(self) -> str:
        return f"{self.host}:{self.port}" if self.port else self.host

    @property
    def origin(self) -> str | None:
        """The web server that an http(s) URL points at."""
        return f"{self.scheme}://{self.authority}" if self.scheme in ("http", "https") else None

    @property
    def identity(self) -> str:
        """A name that is the same for every spelling of the URL. Use it for look-ups and display only."""
        path = self.path.lower() if self.host in _CASE_BLIND_HOSTS else self.path
        if self.is_local:
            # On a disk, `x` and `x.git` can be two different repositories.
            return path.rstrip("/").removesuffix("/.git") or "/"
        user = f"{self.ssh_user}@" if self.ssh_user not in ("", "git") else ""
        return f"{user}{self.authority}/{path.strip('/').removesuffix('.git').rstrip('/')}"

    @property
    def name(self) -> str:
        """The folder that `git clone` would make."""
        return self.path.rstrip("/").removesuffix(".git").rstrip("/").rpartition("/")[2]

    @property
    def normalized(self) -> str:
        """The spelling that names a repository's folder of snapshots."""
        text = self.text
        if self.scheme == "git" or (self.scheme == "ssh" and self.ssh_user == "git"):
            text = f"https://{self.authority}/{self.path.lstrip('/')}"
        return text.lower().rstrip("/").removesuffix(".git").rstrip("/")

    def join(self, relative: str) -> RepoUrl:
        """Resolve a submodule's `../lib` or `./lib` against this URL, as git does."""
        prefix = self.text.removesuffix(self.path) if not self.is_local else ""
        parts = self.path.rstrip("/").split("/")
        rest = relative
        while rest.startswith(("./", "../")):
            step, _, rest = rest.partition("/")
            if step == "..":
                if parts in ([], [""]):
                    raise InputError(f"The submodule URL '{relative}' climbs above the root of {self}.")
                parts.pop()
        return parse_url(prefix + "/".join([*parts, rest.rstrip("/")]))._replace(login=self.login)


def digest(text: str, length: int) -> str:
    return str(_sha256(os.fsencode(text)).hexdigest()[:length])


def redact(text: str) -> str:
    """Hide the credentials of any URL in the text, even of one too malformed to parse."""
    text = re.sub(r"(?i)((?:https?|ftps?):/+)\S*@", r"\1***@", text)
    return re.sub(r"(?<![^\s'/])([^\s:/@]+):(?!//)[^\s@]+@", r"\1:***@", text)


def hide_logins(text: str, logins: dict[str, str]) -> str:
    """Replace the logins in http(s) URLs with placeholders, and record in `logins` what each replaces."""

    def swap(match: re.Match[str]) -> str:
        if match[2] in logins:
            return match[0]
        stand_in = f"***{len(logins) + 1}"
        logins[stand_in] = match[2]
        return f"{match[1]}{stand_in}@"

    return re.sub(r"(?i)(https?://)([^\s/]+)@", swap, text)


def parse_url(text: str) -> RepoUrl:
    """Read a URL, an scp-style address or an absolute path."""
    if len(text) > MAX_URL_LENGTH:
        raise InputError(f"The URL has {len(text):,} characters; the limit is {MAX_URL_LENGTH:,}.")
    if not text.isprintable() or "\ufffd" in text:
        raise _malformed(text, "it has a control character or is in an unknown encoding")
    if text.startswith("/"):
        return RepoUrl(text, "file", "", None, os.path.normpath(text))
    scheme, separator, rest = text.partition("://")
    if not separator:
        return _parse_scp(text)
    kind = _SCHEME_ALIASES.get(scheme.lower(), scheme.lower())
    if kind == "file" and rest.startswith("/"):
        return RepoUrl(f"file://{rest}", "file", "", None, os.path.normpath(unquote(rest)))
    if kind not in _DEFAULT_PORTS:
        raise _malformed(text, "only https, http, ssh, git and file:/// URLs are supported")
    match = re.fullmatch(rf"(?:([^/]*)@)?({_HOST}(?::([0-9]{{1,5}}))?)(/+[^\s/?#][^\s?#]*)", rest)
    if not match or int(match[4] or 0) > 65535 or (match[1] or "").startswith("-"):
        raise _malformed(text, "it needs a host and a path, without spaces, ? or #")
    userinfo, authority, host, port_text, path = match.groups("")
    port = int(port_text) if port_text and int(port_text) != _DEFAULT_PORTS[kind] else None
    user, colon, password = userinfo.partition(":")
    if kind == "ssh":
        clean = f"{scheme.lower()}://{user + '@' if user else ''}{authority}{path}"
        return RepoUrl(clean, kind, host.lower(), port, path, user)
    # A user name with no password is taken out of the URL too, since it is often a token.
    login = (unquote(user), unquote(password) if colon else None) if userinfo else None
    return RepoUrl(f"{kind}://{authority}{path}", kind, host.lower(), port, path, login=login)


def _parse_scp(text: str) -> RepoUrl:
    match = re.fullmatch(rf"(?:(\w[\w.+-]*)@)?{_HOST}:([^\s:-]\S*)", text)
    if not match or not match[3].strip("/"):
        raise _malformed(text, "it is neither a URL, owner/name nor a path such as ./name")
    if match[2].lower() in (*_DEFAULT_PORTS, "file") and not match[1]:
        raise _malformed(text, f"'{match[2]}:' needs two slashes after it")
    if re.match(r"[^/]*@", match[3]):
        raise _malformed(text, "an scp-style address can't hold a password")
    return RepoUrl(text, "ssh", match[2].lower(), None, match[3], match[1] or "")


def _malformed(text: str, reason: str) -> InputError:
    return InputError(f"'{redact(text)[:200]}' is not a repository: {reason}.", _HINT)


def parse_server(text: str) -> RepoUrl:
    try:
        server = parse_url(f"{text.strip().rstrip('/')}/_")
    except InputError:
        server = None
    if not server or not server.origin:
        raise InputError(f"'{redact(text)[:200]}' is not a server URL.", f"Give one such as {GITHUB}.")
    return server


def parse_repository(text: str, server: str | None = None, ssh_user: str | None = None) -> RepoUrl:
    """Read what a person typed: a URL, a local path, or `owner/name` on `server`.

    If a server is named, as in every workflow, a local path must start with `/`, `./`, `../` or `~/`.
    Otherwise a folder that the last job left behind could be taken for the repository.
    """
    text = text.strip()
    if re.fullmatch(r"\w[\w.-]*/[\w.-]+", text, re.ASCII) and (server or not _is_source_repository(text)):
        base = parse_server(server or GITHUB)
        if ssh_user:
            return parse_url(f"{ssh_user}@{base.host}:{text.removesuffix('.git')}.git")
        return parse_url(base.text.removesuffix("_") + text)
    if (
        text.startswith(("./", "../", "~/"))
        or text in (".", "..")
        or (not server and ":" not in text and os.path.isdir(text))
    ):
        return parse_url(os.path.abspath(os.path.expanduser(text)))
    return parse_url(text)


def _is_source_repository(path: str) -> bool:
    # An earlier checkout into ./owner/name must not shadow the repository that it came from.
    if os.path.isdir(f"{path}/.git/refcache"):
        return False
    return os.path.exists(f"{path}/.git") or os.path.isdir(f"{path}/objects")
