"""Explains why a host gave no answer, from ssh's exit status and last lines of stderr."""

from __future__ import annotations

import re
from collections.abc import Sequence

from refcache.base.errors import RefcacheError
from refcache.base.old_python import StrEnum
from refcache.base.urls import redact

SSH_FAILED = 255
_LONGEST = 300
_BEFORE_LOGIN = r"(?m)^kex_exchange_identification|^Connection (closed|reset) by \S+ port"
_OTHER_CAUSE = r"open failed|verification failed|denied \(|Too many auth|ssh: |client_loop|Connection to "


class Trouble(StrEnum):
    DOWN = "down"
    NO_ANSWER = "no-answer"
    UNKNOWN_KEY = "unknown-key"
    CHANGED_KEY = "changed-key"
    LOGIN_REFUSED = "login-refused"
    NO_REFCACHE = "no-refcache"
    NO_CACHE = "no-cache"
    BAD_ANSWER = "bad-answer"
    FAILED = "failed"


class HostError(RefcacheError):
    title = "Host failed"

    def __init__(self, trouble: Trouble, message: str, hint: str = "") -> None:
        super().__init__(redact(message[: 10 * _LONGEST])[:_LONGEST], hint)
        self.trouble = trouble


# Each row has a pattern for ssh's message, the trouble, our own message and a hint. The first match wins.
_SSH_SAYS = (
    (
        r"IDENTIFICATION HAS CHANGED|Host key for .* has changed|REVOKED HOST KEY",
        Trouble.CHANGED_KEY,
        "Its host key is not the one that ssh knows.",
        "Find out why before you remove the old one with `ssh-keygen -R`.",
    ),
    (
        r"Host key verification failed",
        Trouble.UNKNOWN_KEY,
        "Its host key, or its jump host's, is not known.",
        "Connect once with ssh, and check the fingerprint.",
    ),
    (
        r"Permission denied \(|Too many authentication failures",
        Trouble.LOGIN_REFUSED,
        "",
        "No password or passphrase is asked for here: add your key to ssh-agent.",
    ),
    (r"ssh: connect to host|Could not resolve|open failed: |timed out", Trouble.DOWN, "", ""),
    (r"Connection (closed|reset|to .* closed)|Broken pipe", Trouble.DOWN, "", ""),
)


def diagnose(status: int, lines: Sequence[str], output: bytes) -> HostError:
    if was_turned_away(status, lines):
        return HostError(
            Trouble.DOWN,
            f"It, or its jump host, turned the connection away before the login: {_sentence(lines[-1])}",
            "See MaxStartups and PerSourcePenalties in that sshd's config.",
        )
    if status == SSH_FAILED:
        for pattern, trouble, message, hint in _SSH_SAYS:
            if line := next((line for line in reversed(lines) if re.search(pattern, line)), None):
                return HostError(trouble, message or _sentence(line.removeprefix("ssh: ")), hint)
    last = next((line for line in reversed(lines) if line.strip()), "")
    ours = next(
        (index for index in reversed(range(len(lines))) if lines[index].startswith("refcache: ")), None
    )
    if status == 127 or re.search(r"refcache: [Cc]ommand not found", last):
        hint = "Install it there, or say how to start it with --remote-command."
        return HostError(Trouble.NO_REFCACHE, "refcache was not found on it.", hint)
    if ours is not None and "There is no cache at" in lines[ours]:
        where = _sentence(lines[ours].removeprefix("refcache: ").rpartition(": ")[0])
        return HostError(Trouble.NO_CACHE, where, "Name another with --cache-dir, or warm it to make one.")
    if ours is not None:
        remedy = (line.strip() for line in lines[ours + 1 : ours + 2] if line.startswith("  "))
        return HostError(Trouble.FAILED, " ".join([lines[ours].removeprefix("refcache: "), *remedy]))
    if status:
        return HostError(Trouble.FAILED, _sentence(last) or f"It ended with status {status}.")
    said = " ".join(output[:200].decode(errors="replace").split())
    return HostError(
        Trouble.BAD_ANSWER, f"Its answer is not refcache's: {said}" if said else "It answered nothing."
    )


def was_turned_away(status: int, lines: Sequence[str]) -> bool:
    """Whether sshd closed the connection before the login, as it does past MaxStartups.

    Nothing has run, so a retry is safe.
    """
    said = "\n".join(lines)
    return status == SSH_FAILED and bool(re.search(_BEFORE_LOGIN, said)) and not re.search(_OTHER_CAUSE, said)


def _sentence(text: str) -> str:
    text = text.strip().rstrip(".")
    return f"{text}." if text else ""
