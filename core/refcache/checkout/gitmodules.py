"""A commit's submodules, read from its .gitmodules, which anyone could have written."""

from __future__ import annotations

import re
from typing import NamedTuple

from refcache.checkout.tree import Tree, parents_of
from refcache.errors import GitError, InputError
from refcache.git.auth import Access
from refcache.git.runner import Git
from refcache.urls import RepoUrl, parse_url

MAX_DEPTH = 32
MAX_SUBMODULES = 5000


class Submodule(NamedTuple):
    name: str
    path: str
    url: RepoUrl
    commit: str


def check_limits(depth: int, total: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"The submodules are nested deeper than the limit of {MAX_DEPTH}.")
    if total > MAX_SUBMODULES:
        raise InputError(f"There are more submodules than the limit of {MAX_SUBMODULES:,}.")


def read_submodules(git: Git, tree: Tree, parent: RepoUrl, access: Access) -> list[Submodule]:
    if not tree.submodules:
        return []
    check_limits(0, len(tree.submodules))
    declared = _declarations(git, tree.commit) if ".gitmodules" in tree.files else {}
    names = {fields.get("path", "").rstrip("/"): name for name, fields in declared.items()}
    found = []
    for path, pinned in tree.submodules.items():
        fields = declared.get(names.get(path, ""), {})
        if fields.get("update") == "none":
            continue
        if not fields.get("url"):
            raise InputError(f"The .gitmodules of {parent} has no URL for the submodule at '{path}'.")
        found.append(Submodule(names[path], path, _url(fields["url"], parent, access), pinned))
    # A name is a path under .git/modules, so one could reach outside it, or into another's repository.
    folded = [module.name.casefold() for module in found]
    nested = parents_of(folded)
    for module, name in zip(found, folded):
        if {"", ".", ".."} & set(re.split(r"[/\\]", name)) or name in nested:
            raise InputError(f"The .gitmodules of {parent} has the unsafe submodule name '{module.name}'.")
    return found


def _declarations(git: Git, commit: str) -> dict[str, dict[str, str]]:
    try:
        listing = git.run("config", "--no-includes", "--blob", f"{commit}:.gitmodules", "-z", "--list")
    except GitError as error:
        if "bad config" not in error.message:
            raise
        raise InputError(f"The .gitmodules of {git.url} is not a valid config file.") from None
    declared: dict[str, dict[str, str]] = {}
    for item in listing.split("\0"):
        key, _, value = item.partition("\n")
        if key.startswith("submodule."):
            name, _, field = key.removeprefix("submodule.").rpartition(".")
            declared.setdefault(name, {})[field] = value
    return declared


def _url(text: str, parent: RepoUrl, access: Access) -> RepoUrl:
    if text.startswith(("./", "../")):
        return parent.join(text)
    on_server = re.match(rf"(git|org-\d+)@{re.escape(access.server.host)}:", text)
    # Someone who reaches the parent through their own ssh-agent has nothing to log in with over https.
    own_ssh = parent.scheme == "ssh" and not access.credentials.token
    if on_server and not access.ssh_command and not own_ssh:
        text = access.server.text.removesuffix("_") + text[on_server.end() :].lstrip("/")
    url = parse_url(text)
    if url.is_local and not parent.is_local:
        raise InputError(f"A submodule of {parent} names the local path {url}, which is not allowed.")
    return url._replace(login=parent.login) if url.origin == parent.origin and not url.login else url
