"""The settings that log git in, alongside whatever headers the machine sends."""

from __future__ import annotations

import re

from refcache.base.errors import InputError
from refcache.base.urls import RepoUrl, parse_url
from refcache.git.asking import headers_for, rewritten_url
from refcache.git.auth import Access, basic_credential
from refcache.git.configfile import Config
from refcache.git.runner import Git, git_version

_BY_HELPER = ""  # in place of a header: we log in, and git makes the header


def login_config(git: Git, access: Access, url: RepoUrl, *, lasting: bool = False) -> Config:
    """`lasting` is for the job's later steps, which must be able to override it as they would git's own."""
    config: Config = ()
    ours: dict[str, str | None] = {}
    for origin, (user, password) in access.logins(url).items():
        if password is None:
            # As git treats `https://name@host`: ask the helpers, then try the name as a token.
            config += (
                (f"credential.{origin}.username", user),
                (f"credential.{origin}.helper", "!echo password= #"),
            )
        elif (user, password) == url.login:
            # As git treats a login in the URL: the server chooses the scheme, which may be Digest.
            config += _helper(origin, user, password)
            ours[origin] = _BY_HELPER
        elif lasting and git_version() >= (2, 46):
            # Git sends the same header. But one that a later step adds, as actions/checkout before
            # version 6 does, then takes its place. Beside a header of ours it would be a second one.
            config += (*_helper(origin, user, password), (f"http.{origin}/.proactiveAuth", "basic"))
            ours[origin] = _BY_HELPER
        else:
            ours[origin] = f"AUTHORIZATION: basic {basic_credential(user, password)}"
    destination = _destination(git) if git.machine.headers or git.machine.is_conditional else None
    if destination and destination.origin and git.machine.is_conditional and not lasting:
        ours.setdefault(destination.origin, None)  # in a mirror, git would find other headers
    for origin, header in ours.items():
        path = destination.path if destination and destination.origin == origin else "/"
        config += _headers(git, origin, path, header, lasting)
    return config


def _helper(origin: str, user: str, password: str) -> Config:
    """The machine's helpers are left out, so that they neither answer first nor store the login."""
    if re.search(r"[\r\n\0]", user + password):
        raise InputError("The login in the URL has a line break or a NUL in it.")
    # The helper's command shows in argv, so it only names the key.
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
    server, repository = f"{origin}/", origin + path
    theirs, outranked = headers_for(git, repository, server)
    # Servers answer two Authorization headers with HTTP 400.
    others = [
        header for header in theirs if ours is None or not header.lower().lstrip().startswith("authorization")
    ]
    own = [ours] if ours else []
    if others == theirs and not outranked and (lasting or not (theirs or git.machine.is_conditional)):
        return tuple((f"http.{server}.extraheader", header) for header in own)
    # The empty value drops what came before.
    scopes = {server: own if outranked else ["", *others, *own]}
    if path != "/":
        # git-lfs takes its headers from the one closest scope, and knows no way to drop any.
        closer = [f"{repository.removesuffix('.git')}.git/info/lfs"]
        closer += [repository] if outranked or not lasting else []
        scopes |= {scope: ["", *others, *own] for scope in closer}
    return tuple(
        (f"http.{scope}.extraheader", header) for scope, headers in scopes.items() for header in headers
    )
