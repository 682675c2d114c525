"""Credentials for a remote, and passing them to git without a secret in its arguments."""

from __future__ import annotations

import binascii
import os
import re
from collections.abc import Iterable

from refcache.base.errors import InputError
from refcache.base.lean_typing import NamedTuple
from refcache.base.urls import GITHUB, RepoUrl, parse_repository, parse_server, parse_url
from refcache.git.configfile import Config
from refcache.git.throttle import Throttle


class Credentials(NamedTuple):
    """A token for one server, or an SSH key. With neither, git uses the user's own helpers and agent."""

    token: str | None = None
    server_url: str | None = None
    ssh_key: str | None = None
    ssh_known_hosts: str | None = None
    ssh_strict: bool = True
    ssh_user: str = "git"

    def __repr__(self) -> str:
        return f"Credentials(server_url={self.server_url!r})"


def locate(repository: str, credentials: Credentials) -> RepoUrl:
    """The URL of what a person typed. `owner/name` is on the credentials' server."""
    ssh_user = credentials.ssh_user if credentials.ssh_key else None
    return parse_repository(repository, credentials.server_url, ssh_user)


def basic_credential(user: str, password: str) -> str:
    return binascii.b2a_base64(os.fsencode(f"{user}:{password}"), newline=False).decode()


class Access:
    """Credentials made ready for git."""

    def __init__(self, credentials: Credentials, urls: Iterable[RepoUrl], ssh_command: str = "") -> None:
        if credentials.token and not credentials.token.isprintable():
            raise InputError("The token has a line break or a control character.", "Give only the token.")
        origins = {url.origin for url in urls if url.origin}
        # The token goes to one server only: the one that is named, else the only one among `urls`, else
        # GitHub.
        server = credentials.server_url or (origins.pop() if len(origins) == 1 else GITHUB)
        self.server = parse_server(server)
        self.credentials = credentials
        self.ssh_command = ssh_command
        self.throttle = Throttle()

    def login_hint(self, url: RepoUrl) -> str:
        """The hint to show when the remote refuses the login."""
        if url.scheme == "ssh":
            return (
                "Check the SSH key."
                if self.ssh_command
                else "No SSH key was given. Give one, or check ssh-agent."
            )
        if url.origin in self.logins(url):
            return "Check the token."
        if self.credentials.token:
            return f"The token was not sent: it is for {self.server.origin}. See github-server-url."
        return "No token was given. Give one, or check git's credential helper."

    def rewrites(self, url: RepoUrl) -> Config:
        """Config that turns a submodule's scp-style address on the token's server into HTTP.

        A token can't log in over SSH.
        """
        if not self.credentials.token or self.ssh_command:
            return ()
        key = f"url.{self.server.text.removesuffix('_')}.insteadOf"
        return tuple(
            (key, start)
            for start in dict.fromkeys((f"git@{self.server.host}:", self._scp_start(url)))
            if start
        )

    def rewritten(self, url: RepoUrl) -> RepoUrl:
        """A submodule's URL after `rewrites`.

        Its mirror is recorded under this, so that the token can refresh it.
        """
        if not (self.rewrites(url) and (start := self._scp_start(url))):
            return url
        return parse_url(self.server.text.removesuffix("_") + url.text.removeprefix(start).lstrip("/"))

    def _scp_start(self, url: RepoUrl) -> str:
        match = re.match(rf"(git|org-\d+)@{re.escape(self.server.host)}:", url.text)
        return match[0] if match else ""

    def secrets(self, url: RepoUrl) -> tuple[str, ...]:
        """The texts to mask in git's output."""
        found = []
        for user, password in self.logins(url).values():
            found += [basic_credential(user, password or ""), password or user]
        # Masking a very short password would garble git's messages, from which we tell what failed.
        return tuple(secret for secret in found if len(secret) >= 6)

    def logins(self, url: RepoUrl) -> dict[str, tuple[str, str | None]]:
        logins: dict[str, tuple[str, str | None]] = {}
        if self.credentials.token and self.server.origin:
            logins[self.server.origin] = ("x-access-token", self.credentials.token)
        if url.origin and url.login and (url.login[1] is not None or url.origin not in logins):
            logins[url.origin] = url.login
        return logins
