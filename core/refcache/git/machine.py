"""The machine's git config, as git reports it for one repository. We never read its files ourselves."""

from __future__ import annotations

import os
from pathlib import Path

from refcache.base.lean_typing import NamedTuple
from refcache.git.configfile import Config

# The settings that decide how a remote is reached, and what is accepted from it. None affects a repository's
# files.
_TRANSPORT = (
    *("credential.", "http.", "url.", "protocol.", "ssh.", "lfs."),
    *("core.askpass", "core.gitproxy", "core.sshcommand", "fetch.fsck", "transfer.fsckobjects"),
)
_OURS_TO_SET = ("protocol.version", "protocol.ext.allow", "lfs.storage")


class MachineConfig(NamedTuple):
    """The machine's git settings, in git's order. Keys are in lower case, except for the subsection."""

    settings: Config = ()
    # Whether git would see other settings in another repository, such as a mirror.
    is_conditional: bool = False

    def __repr__(self) -> str:
        return f"MachineConfig({len(self.settings)} settings)"  # some are secrets

    @classmethod
    def parse(cls, listing: str) -> MachineConfig:
        """Read the output of `config --list -z`."""
        items = (item.partition("\n") for item in listing.split("\0")[:-1])
        settings = tuple((key, value if has_value else "true") for key, has_value, value in items)
        return cls(settings, any(key.startswith("includeif.") for key, _ in settings))

    def get(self, key: str) -> str | None:
        return next((value for name, value in reversed(self.settings) if name == key), None)

    def switch(self, key: str) -> bool | None:
        value = self.get(key)
        return None if value is None else value.lower() not in ("", "0", "false", "no", "off")

    def under(self, *prefixes: str) -> Config:
        return tuple(pair for pair in self.settings if pair[0].startswith(prefixes))

    @property
    def headers(self) -> Config:
        return tuple(pair for pair in self.under("http.") if pair[0].endswith(".extraheader"))

    @property
    def has_client_certificate(self) -> bool:
        keys = (key for key, value in self.under("http.") if value)
        return bool(os.environ.get("GIT_SSL_CERT")) or any(key.endswith(".sslcert") for key in keys)

    @property
    def template(self) -> Path | None:
        """The folder that new repositories are copied from, if it is not git's own."""
        folder = os.environ.get("GIT_TEMPLATE_DIR", self.get("init.templatedir"))
        return Path(os.path.abspath(os.path.expanduser(folder))) if folder else None

    def transport(self) -> Config:
        """The settings that let git reach the remote from a mirror as it would from the job's repository."""
        carried: Config = ()
        if self.is_conditional:
            left_out = {*_OURS_TO_SET, *(key for key, _ in self.headers)}
            # Git uses every helper that is set. The empty value makes it forget those that it finds in the
            # mirror.
            carried = (
                ("credential.helper", ""),
                *(p for p in self.under(*_TRANSPORT) if p[0] not in left_out),
            )
        # A mirror is fetched by URL, so it has no `origin`.
        for name in ("proxy", "proxyauthmethod"):
            if (value := self.get(f"remote.origin.{name}")) is not None:
                carried += ((f"http.{name}", value),)
        return carried
