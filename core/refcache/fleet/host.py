"""One machine, and how ssh is told to reach it."""

from __future__ import annotations

import re
from dataclasses import dataclass

from refcache.base.errors import InputError
from refcache.base.old_python import KEYWORDS_ONLY
from refcache.base.urls import redact

# These patterns are strict on purpose. ssh puts both values into a ProxyCommand or a Match exec, which a
# shell then runs.
_ADDRESS = r"(?a)\w[\w.+-]*|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*(?:%\w+)?"
_USER = r"(?a)\w[\w.@+-]*"
_LONGEST = 255
_SPELLING = (
    r"(?:ssh://)?(?:(?P<user>.+)@)?(?:(?:\[(?P<v6>.+)\]|(?P<name>[^:]+?))(?::(?P<port>\d+))?/?|(?P<bare>.+))"
)


@dataclass(frozen=True, **KEYWORDS_ONLY)
class Host:
    """For any field that is empty, ssh's own config decides."""

    name: str  # for people
    address: str  # for ssh: a name, an alias or an IP address
    user: str = ""
    port: int | None = None
    key_file: str = ""
    cache_dir: str = ""
    groups: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if len(self.address) > _LONGEST or not re.fullmatch(_ADDRESS, self.address):
            raise not_a_host(self.address)
        if self.user and (len(self.user) > _LONGEST or not re.fullmatch(_USER, self.user)):
            raise InputError(f"'{self.user.partition(':')[0][:80]}' can't be passed to ssh as a user's name.")
        if self.port is not None and not 0 < self.port < 65536:
            raise InputError(f"{self.port} is not a port.")
        if not (self.name + self.key_file + self.cache_dir).isprintable():
            raise InputError(f"The entry for '{self.name[:80]}' has a control character in it.")

    @classmethod
    def parse(cls, text: str) -> Host:
        """Parse `[user@]host[:port]`, with or without `ssh://`."""
        match = re.fullmatch(_SPELLING, text) if len(text) < 2 * _LONGEST else None
        if not match or ":" in (match["user"] or ""):
            raise not_a_host(text)
        return cls(
            name=text.removeprefix("ssh://").rstrip("/"),
            address=match["v6"] or match["name"] or match["bare"],
            user=match["user"] or "",
            port=parse_port(match["port"] or ""),
        )


def parse_port(text: str) -> int | None:
    if text and not re.fullmatch(r"[0-9]{1,9}(\.0)?", text):
        raise InputError(f"'{text[:80]}' is not a port.")
    return int(float(text)) if text else None


def not_a_host(text: str) -> InputError:
    return InputError(
        f"'{redact(text[:200])[:80]}' is not a host.", "Write [user@]name[:port], or an ssh alias."
    )
