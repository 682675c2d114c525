"""Classifying git's error messages into the few kinds of failure that call for different action."""

from __future__ import annotations

import re
from collections.abc import Sequence

from refcache.base.errors import Failure, GitError
from refcache.base.lean_typing import NamedTuple


class _Sign(NamedTuple):
    failure: Failure
    pattern: str
    summary: str
    hint: str


_UNREACHABLE = ("{url} can't be reached", "Check the network, or try again later.")
_FAILED = _Sign(Failure.OTHER, r"file name too long|exists; cannot create", "Git failed on {url}", "")
# The first sign that matches wins. One fault sets off others (a full disk also hangs up on the
# remote), so causes stand before their symptoms.
_SIGNS = (
    _Sign(
        Failure.DISK_FULL,
        # While it writes a work tree, git doesn't say why a write to an open file failed.
        r"no space left on device|disk quota exceeded|out of diskspace|unable to write file [^:]*$",
        "The disk is full",
        "Free some space, for example with `refcache prune`.",
    ),
    _Sign(
        Failure.ACCESS,
        r"certificate (problem|verification|subject name|file|verify)|certificate signed by unknown"
        r"|problem with the ssl ca|no alternative certificate|does not match target host ?name",
        "The certificate of {url} is not trusted",
        "Add its CA to the system's store, or name it in git's http.sslCAInfo.",
    ),
    _Sign(
        Failure.ACCESS,
        r"host key verification failed",
        "The host key of {url} is not trusted",
        "Add it to known_hosts or to ssh-known-hosts.",
    ),
    _Sign(
        Failure.ACCESS,
        r"(error:|http) 407\b|\b40[37] from proxy|tunnel failed, response 40[37]",
        "The proxy refused access to {url}",
        "Check the login in https_proxy or git's http.proxy.",
    ),
    _Sign(
        Failure.ACCESS,
        r"transport '.*' not allowed",
        "Git doesn't allow the protocol that leads to {url}",
        "The machine's protocol.NAME.allow can allow any but ext.",
    ),
    _Sign(
        Failure.ACCESS,
        r"dubious ownership",
        "{url} belongs to another user",
        "Add it to git's safe.directory.",
    ),
    _Sign(
        Failure.ACCESS,
        r"authentication failed|could not read (username|password)|(error:|http) 40[13]\b"
        r"|permission denied \(|permission denied, please|access denied|authorization error"
        r"|authentication required|git credentials for .* not found",
        "{url} refused access",
        "{login}",
    ),
    _Sign(
        Failure.MISSING_REF,
        r"couldn't find remote ref|not our ref|unadvertised object|no such remote ref|object does not exist",
        "{url} doesn't have what was asked for",
        "Check the ref or commit.",
    ),
    _Sign(
        Failure.NOT_FOUND,
        r"repository .*(not found|does not exist)|(error:|http) 4(04|10)\b"
        r"|does not appear to be a git repository|repository not exported|is this a git repository",
        "{url} was not found",
        "Check the URL, and that the credentials may see it.",
    ),
    _Sign(
        Failure.OTHER,
        r"error: object [0-9a-f]{40,64}: ",
        "{url} has an object that git's fsckObjects setting rejects",
        "List it in fetch.fsck.skipList, or turn transfer.fsckObjects and fetch.fsckObjects off.",
    ),
    _Sign(
        Failure.NETWORK,
        r"corruption on the remote",
        "{url} failed while sending",
        "Try again later. If it goes on, the repository may be damaged on the server.",
    ),
    _Sign(Failure.NETWORK, r"pack has bad object|pack is corrupted", *_UNREACHABLE),
    _Sign(
        Failure.DAMAGE,
        r"is corrupt|object file .* is empty|does not match index|far too short|too small|bad object"
        r"|bad ref\b|bad config|not a git repository|unable to read (tree|sha1|[0-9a-f]{40})"
        r"|cannot read object|could not read [0-9a-f]{40}|missing (blob|tree|commit)|not a tree object"
        r"|failed to unpack tree|inflate: |unable to unpack|unresolved delta|line in .*packed-refs"
        r"|invalid sha1 pointer|reference broken|did not send all necessary objects|bad signature"
        r"|index file (corrupt|smaller)|non-monotonic|wrong index v. file size|failed to read (object|delta)"
        r"|not a valid object name|does not point to a valid object|bad tree object|mismatched algorithms",
        "The local copy of {url} is damaged",
        "Run `refcache doctor --repair`.",
    ),
    _FAILED,
    # An HTTP 4xx answer, which a retry won't change.
    _FAILED._replace(pattern=r"unable to access .*error: 4(?!08|25|29)\d\d"),
    _Sign(
        Failure.NETWORK,
        r"(error:|http) (408|429|5\d\d)\b|could not resolve|(failed to|couldn't|unable to) connect"
        r"|connection (refused|reset|timed out|closed)|timed out|early eof|hung up|unexpected disconnect"
        r"|rpc failed|empty reply|transfer closed|(recv|send) failure|network is unreachable|no route to host"
        r"|gnutls|ssl_|tls connection|broken pipe|bad line length|expected flush|expected ''"
        r"|error reading section header|bytes of (body|length header)|could not read from remote"
        r"|unable to look up|i/o timeout|server error|unexpected eof|: eof$|invalid index-pack output"
        # Git puts these words before any error of curl's, and curl has too many to list.
        r"|unable to access '':(?! permission denied)|protocol error|dial tcp|proxyconnect",
        *_UNREACHABLE,
    ),
)
_IN_TRANSFER = (
    r"rpc failed|early eof|unexpected disconnect|invalid index-pack|pack has bad|pack is corrupted"
    r"|bytes of (body|length header)|expected flush|error reading section header"
)


def sort_failure(url: str, lines: Sequence[str], status: int, login_hint: str = "") -> GitError:
    # Ignore `remote:` lines. They describe the server's disk, and must not make us rebuild our mirror.
    own = {
        line: _wording_of(line, url)
        for line in lines
        if not line.startswith("remote:") or "on the remote side" in line
    }
    for sign in _SIGNS:
        if evidence := next((line for line in own if re.search(f"(?i){sign.pattern}", own[line])), None):
            error = _error(sign, url, evidence + _http_status(evidence), login_hint)
            error.in_transfer = any(re.search(f"(?i){_IN_TRANSFER}", wording) for wording in own.values())
            return error
    return _error(_FAILED, url, " ".join(lines[-3:]) or f"exit status {status}", login_hint)


def _wording_of(line: str, url: str) -> str:
    """Strip a line's URL and quoted names, because a branch or file name could match an error pattern."""
    # Older git quotes the remote's error as if it were a name.
    line = re.sub(r"received 'ERR (.*)'$", r"received \1", line)
    return re.sub(r"(?<!\w)'[^']*'", "''", line.replace(url, ""))


def _http_status(evidence: str) -> str:
    """Git's messages for 401 and 404 lack the number, so add it."""
    if re.search("Authentication failed for|could not read (Username|Password)", evidence):
        return ", HTTP 401"
    return ", HTTP 404" if re.search("repository 'http.*' not found", evidence) else ""


def _error(sign: _Sign, url: str, evidence: str, login_hint: str) -> GitError:
    evidence = re.sub(r"^(fatal|error): (unable to access '[^']*': )?", "", evidence)
    evidence = re.sub(r"(?<!\w)('[^']{100})[^']+'", r"\1…'", evidence)[:400].rstrip(".\0")
    message = f"{sign.summary.format(url=url or 'a repository')} ({evidence})."
    return GitError(sign.failure, message, sign.hint.format(login=login_hint), evidence=evidence)
