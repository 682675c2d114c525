"""The settings that log git in, alongside whatever headers the machine sends."""

from __future__ import annotations

import re

from refcache.base.errors import InputError
from refcache.base.urls import RepoUrl, parse_url
from refcache.git.asking import headers_for, rewritten_url
from refcache.git.auth import Access, basic_credential
from refcache.git.configfile import Config
from refcache.git.runner import Git, git_version

# This marks a login that comes from a credential helper, for which git makes the header itself.
_BY_HELPER = ""


def login_config(git: Git, access: Access, url: RepoUrl, *, lasting: bool = False) -> Config:
    """The config that logs git in to `url`.

    Set `lasting` for config that stays for the job's later steps. They must be able to override it.
    """
    config: Config = ()
    ours: dict[str, str | None] = {}
    for origin, (user, password) in access.logins(url).items():
        if password is None:
            # Treat `https://name@host` as git does: ask the helpers, then try the name as a token.
            config += (
                (f"credential.{origin}.username", user),
                (f"credential.{origin}.helper", "!echo password= #"),
            )
        elif (user, password) == url.login:
            # Treat a login in the URL as git does: the server chooses the scheme, which may be Digest.
            config += _helper(origin, user, password)
            ours[origin] = _BY_HELPER
        elif lasting and git_version() >= (2, 46):
            # With proactiveAuth, git sends the same Authorization header that we would. But if a later step
            # adds its own, as actions/checkout before version 6 does, that replaces git's. Beside an
            # `extraheader` of ours it would be sent as a second one.
            config += (*_helper(origin, user, password), (f"http.{origin}/.proactiveAuth", "basic"))
            ours[origin] = _BY_HELPER
        else:
            ours[origin] = f"AUTHORIZATION: basic {basic_credential(user, password)}"
    destination = _destination(git) if git.machine.headers or git.machine.is_conditional else None
    if destination and destination.origin and git.machine.is_conditional and not lasting:
        # Set the headers explicitly, because other conditional settings would apply in a mirror.
        ours.setdefault(destination.origin, None)
    for origin, header in ours.items():
        path = destination.path if destination and destination.origin == origin else "/"
        config += _headers(git, origin, path, header, lasting)
    return config


def _helper(origin: str, user: str, password: str) -> Config:
    """A credential helper that gives this login.

    The machine's helpers are switched off, so they can't answer first or store it.
    """
    if re.search(r"[\r\n\0]", user + password):
        raise InputError("The login in the URL has a line break or a NUL in it.")
    # A helper's command is visible in `ps`, so it only names the config key that holds the login.
    key = f"refcache.{origin}.login"
    return (
        (key, f"username={user}\npassword={password}"),
        (f"credential.{origin}.helper", ""),
        (f"credential.{origin}.helper", f"!git config --get '{key}' #"),
    )


def _destination(git: Git) -> RepoUrl | None:
    try:
        return parse_url(rewritten_url(git))
    except InputError:
        return None  # a remote helper's address


def _headers(git: Git, origin: str, path: str, ours: str | None, lasting: bool) -> Config:
    """Config that sends our header, if any, together with the machine's other headers for that URL."""
    server, repository = f"{origin}/", origin + path
    theirs, outranked = headers_for(git, repository, server)
    # Servers answer two Authorization headers with HTTP 400.
    others = [
        header for header in theirs if ours is None or not header.lower().lstrip().startswith("authorization")
    ]
    own = [ours] if ours else []
    if others == theirs and not outranked and (lasting or not (theirs or git.machine.is_conditional)):
        return tuple((f"http.{server}.extraheader", header) for header in own)
    # An empty value makes git forget the headers that were set before it.
    scopes = {server: own if outranked else ["", *others, *own]}
    if path != "/":
        # git-lfs takes its headers only from the closest scope, and has no way to drop any.
        closer = [f"{repository.removesuffix('.git')}.git/info/lfs"]
        closer += [repository] if outranked or not lasting else []
        scopes |= {scope: ["", *others, *own] for scope in closer}
    return tuple(
        (f"http.{scope}.extraheader", header) for scope, headers in scopes.items() for header in headers
    )
