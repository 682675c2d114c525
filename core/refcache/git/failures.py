"""Sorting git's complaints into the few kinds that call for different action."""

from __future__ import annotations

import re
from collections.abc import Sequence

from refcache.errors import Failure, GitError

# The first kind that matches wins. One fault sets off others (a full disk also hangs up on the
# remote), so causes stand before their symptoms.
_SIGNS = (
    # While it writes a work tree, git doesn't say why a write to an open file failed.
    (
        Failure.DISK_FULL,
        r"no space left on device|disk quota exceeded|out of diskspace|unable to write file [^:]*$",
    ),
    (
        Failure.ACCESS,
        r"authentication failed|could not read (username|password)|(error:|http) 40[137]\b"
        r"|permission denied \(|permission denied, please|host key verification failed|access denied"
        r"|certificate (problem|verification)|authorization error|authentication required"
        r"|git credentials for .* not found|dubious ownership|transport '.*' not allowed",
    ),
    (
        Failure.MISSING_REF,
        r"couldn't find remote ref|not our ref|unadvertised object|no such remote ref|object does not exist",
    ),
    (
        Failure.NOT_FOUND,
        r"repository .*(not found|does not exist)|(error:|http) 4(04|10)\b"
        r"|does not appear to be a git repository|repository not exported|is this a git repository",
    ),
    (Failure.NETWORK, r"pack has bad object|pack is corrupted|possible repository corruption on the remote"),
    (
        Failure.DAMAGE,
        r"is corrupt|object file .* is empty|does not match index|far too short|too small|bad object"
        r"|bad ref\b|bad config|not a git repository|unable to read (tree|sha1|[0-9a-f]{40})"
        r"|cannot read object|could not read [0-9a-f]{40}|missing (blob|tree|commit)|not a tree object"
        r"|failed to unpack tree|inflate: |unable to unpack|unresolved delta|line in .*packed-refs"
        r"|invalid sha1 pointer|reference broken|did not send all necessary objects|bad signature"
        r"|index file (corrupt|smaller)|non-monotonic|wrong index v. file size|failed to read (object|delta)"
        r"|not a valid object name|does not point to a valid object|bad tree object|mismatched algorithms",
    ),
    (
        Failure.NETWORK,
        r"(error:|http) (408|429|5\d\d)\b|could not resolve|(failed to|couldn't|unable to) connect"
        r"|connection (refused|reset|timed out|closed)|timed out|early eof|hung up|unexpected disconnect"
        r"|rpc failed|empty reply|transfer closed|(recv|send) failure|network is unreachable|no route to host"
        r"|gnutls|ssl_|tls connection|broken pipe|bad line length|expected flush|expected ''"
        r"|error reading section header|bytes of (body|length header)|could not read from remote"
        r"|unable to look up|i/o timeout|server error|unexpected eof|: eof$|invalid index-pack output",
    ),
)
_WORDING = {
    Failure.DISK_FULL: ("The disk is full", "Free some space, for example with `refcache prune`."),
    Failure.ACCESS: ("{url} refused access", "Check the token, SSH key or host key."),
    Failure.MISSING_REF: ("{url} doesn't have what was asked for", "Check the ref or commit."),
    Failure.NOT_FOUND: ("{url} was not found", "Check the URL, and that the credentials may see it."),
    Failure.NETWORK: ("{url} can't be reached", "Check the network, or try again later."),
    Failure.DAMAGE: ("The local copy of {url} is damaged", "Run `refcache doctor --repair`."),
    Failure.OTHER: ("Git failed on {url}", ""),
}


def sort_failure(url: str, lines: Sequence[str], status: int) -> GitError:
    # What the remote says describes its own disk, and must not make us rebuild ours.
    own = [line for line in lines if not line.startswith("remote:") or "on the remote side" in line]
    for failure, pattern in _SIGNS:
        sign = re.compile(pattern, re.IGNORECASE)
        if evidence := next((line for line in own if sign.search(_wording_of(line, url))), None):
            return _error(failure, url, evidence + _http_status(evidence))
    return _error(Failure.OTHER, url, " ".join(lines[-3:]) or f"exit status {status}")


def _wording_of(line: str, url: str) -> str:
    """Git's own words, without the names in them, which could spell any sign."""
    # Older git quotes the remote's error as if it were a name.
    line = re.sub(r"received 'ERR (.*)'$", r"received \1", line)
    return re.sub(r"(?<!\w)'[^']*'", "''", line.replace(url, ""))


def _http_status(evidence: str) -> str:
    """Git words these two statuses without their number."""
    if re.search("Authentication failed for|could not read (Username|Password)", evidence):
        return ", HTTP 401"
    return ", HTTP 404" if re.search("repository 'http.*' not found", evidence) else ""


def _error(failure: Failure, url: str, evidence: str) -> GitError:
    summary, hint = _WORDING[failure]
    evidence = re.sub(r"^(fatal|error): (unable to access '[^']*': )?", "", evidence)[:400].rstrip(".")
    return GitError(
        failure, f"{summary.format(url=url or 'a repository')} ({evidence}).", hint, evidence=evidence
    )
