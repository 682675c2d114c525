"""From flags and the environment to an open Cache."""

from __future__ import annotations

import os

from refcache.base.errors import InputError
from refcache.cache import Cache
from refcache.cli.flags import Namespace
from refcache.git.auth import Credentials
from refcache.system.files import read_text_file

_SETTING_FLAGS = ("stall-timeout", "lock-timeout", "lease-time", "seed")


def open_cache(args: Namespace, credentials: Credentials | None = None) -> Cache:
    given = {name: getattr(args, name.replace("-", "_"), None) for name in _SETTING_FLAGS}
    settings = {name: value for name, value in given.items() if value is not None}
    credentials, read_only = credentials or read_credentials(args), getattr(args, "read_only", False)
    return Cache(args.cache_dir, credentials=credentials, settings=settings, read_only=read_only)


def open_existing_cache(args: Namespace) -> Cache:
    """For figures: zeros from a mistyped path would pass for those of an empty cache."""
    from refcache.store.other_caches import no_cache_at

    cache = open_cache(args)
    if not os.path.exists(cache.path):
        raise no_cache_at(cache.path)
    return cache


def read_credentials(args: Namespace) -> Credentials:
    server = getattr(args, "github_server_url", None) or os.environ.get("GITHUB_SERVER_URL") or None
    if not hasattr(args, "token_file"):
        return Credentials(server_url=server)
    hosts = args.ssh_known_hosts
    token = _secret(args.token_file) if args.token_file else os.environ.get("REFCACHE_TOKEN", "").strip()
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


def _secret(path: str) -> str:
    text = read_text_file(path).replace("\ufeff", "").strip()
    if not text:
        raise InputError(f"{path} is empty.")
    return text
