"""Opens a Cache with the settings and credentials from the flags and the environment."""

from __future__ import annotations

import os
import re

from refcache.api.cache import Cache
from refcache.base.errors import InputError
from refcache.base.system.files import read_text_file
from refcache.cli.flags import Namespace
from refcache.git.auth import Credentials

_SETTING_FLAGS = ("stall-timeout", "lock-timeout", "lease-time", "seed")


def open_cache(args: Namespace, credentials: Credentials | None = None) -> Cache:
    given = {name: getattr(args, name.replace("-", "_"), None) for name in _SETTING_FLAGS}
    settings = {name: value for name, value in given.items() if value is not None}
    if named := getattr(args, "runner", None):
        from refcache.agents.known import agent_at
        from refcache.agents.machine import Machine
        from refcache.store.directory import Store

        machine = Machine(Store(Cache(args.cache_dir).path))
        folders = (str(agent_at(path, machine).path) for path in named)
        settings["runners"] = ", ".join((*machine.settings.runners, *folders))
    credentials, read_only = credentials or read_credentials(args), getattr(args, "read_only", False)
    return Cache(args.cache_dir, credentials=credentials, settings=settings, read_only=read_only)


def open_existing_cache(args: Namespace) -> Cache:
    """Open the cache for a command that prints figures, which must not show zeros for a mistyped path.

    A machine with an agent has figures even without a cache.
    """
    from refcache.store.layout import no_cache_at

    cache = open_cache(args)
    if not os.path.exists(cache.path) and (args.cache_dir or not cache.agents()):
        raise no_cache_at(cache.path)
    return cache


def read_credentials(args: Namespace) -> Credentials:
    server = getattr(args, "github_server_url", None) or os.environ.get("GITHUB_SERVER_URL") or None
    if not hasattr(args, "token_file"):
        return Credentials(server_url=server)
    hosts = args.ssh_known_hosts
    token = _token_in(args.token_file) if args.token_file else os.environ.get("REFCACHE_TOKEN", "").strip()
    return Credentials(
        token=token or None,
        server_url=server,
        ssh_key=_secret(args.ssh_key_file) if args.ssh_key_file else None,
        ssh_known_hosts=read_text_file(hosts)
        if hosts and (os.path.isfile(hosts) or " " not in hosts)
        else hosts,
        ssh_strict=args.ssh_strict,
        ssh_user=args.ssh_user,
    )


def _token_in(path: str) -> str:
    """The token in a file. As in an env file, it may be quoted, or follow a comment or a variable's name."""
    from refcache.base.text import meaningful_lines, unquote

    text = _secret(path)
    lines = [line for _, line in meaningful_lines(text)] or [text]
    if len(lines) > 1:
        raise InputError(f"{path} has more than one line.", "Put only the token in it.")
    return unquote(re.sub(r"^(export )?[A-Z_]*TOKEN\s*=\s*(?=[^=])", "", lines[0]))


def _secret(path: str) -> str:
    text = read_text_file(path).replace("\ufeff", "").strip()
    if not text:
        raise InputError(f"{path} is empty.")
    return text
