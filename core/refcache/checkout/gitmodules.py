"""Reading a commit's submodules from its .gitmodules and the machine's config.

Anyone could have written .gitmodules.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable

from refcache.base.errors import GitError, InputError
from refcache.base.lean_typing import NamedTuple
from refcache.base.urls import RepoUrl, parse_url
from refcache.checkout.tree import Tree, parents_of
from refcache.git.asking import rewritten_url
from refcache.git.configfile import Config
from refcache.git.machine import MachineConfig
from refcache.git.runner import Git

MAX_DEPTH = 32
MAX_SUBMODULES = 5000


class Submodule(NamedTuple):
    name: str
    path: str
    url: RepoUrl
    commit: str

    @property
    def folder(self) -> str:
        """Its place under `.git/modules`."""
        return os.path.normpath(self.name)

    @property
    def config(self) -> Config:
        """What `git submodule init` writes."""
        return ((f"submodule.{self.name}.active", "true"), (f"submodule.{self.name}.url", self.url.text))


def check_limits(depth: int, total: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"The submodules are nested deeper than the limit of {MAX_DEPTH}.")
    if total > MAX_SUBMODULES:
        raise InputError(f"There are more submodules than the limit of {MAX_SUBMODULES:,}.")


def read_submodules(git: Git, tree: Tree, parent: RepoUrl) -> list[Submodule]:
    """The submodules that `git submodule update --init` would check out."""
    if not tree.submodules:
        return []
    check_limits(0, len(tree.submodules))
    declared = _declarations(git, tree)
    names = {
        value.rstrip("/"): key[len("submodule.") : -5]
        for key, value in declared.items()
        if key.endswith(".path")
    }
    machine = dict(git.machine.under("submodule."))
    found = []
    for path in _active(git, tree, names):
        name = names.get(path, "")
        update, url = (f"submodule.{name}.{field}" for field in ("update", "url"))
        if machine.get(update, declared.get(update)) == "none":
            continue
        if not name or not (machine.get(url) or declared.get(url)):
            raise InputError(f"The .gitmodules of {parent} has no URL for the submodule at '{path}'.")
        address = _parse(git, machine[url]) if machine.get(url) else _declared_url(git, declared[url], parent)
        found.append(Submodule(name, path, address, tree.submodules[path]))
    _check_names(found, parent)
    return found


def _declarations(git: Git, tree: Tree) -> dict[str, str]:
    if ".gitmodules" not in tree.files:
        return {}
    # Pass the text as a file on stdin. Git skips a byte-order mark in a file, but not with `config --blob`.
    text = os.fsencode(git.run("cat-file", "blob", f"{tree.commit}:.gitmodules"))
    try:
        listing = git.run("config", "--no-includes", "--file", "-", "-z", "--list", stdin=text)
    except GitError as error:
        if "bad config" not in error.message:
            raise
        raise InputError(f"The .gitmodules of {git.url} is not a valid config file.") from None
    return dict(MachineConfig.parse(listing).under("submodule."))


def _active(git: Git, tree: Tree, names: dict[str, str]) -> Iterable[str]:
    """The paths of the active submodules.

    The machine may choose them with `submodule.active` and `submodule.NAME.active`.
    """
    pathspecs = [value for key, value in git.machine.settings if key == "submodule.active"]
    if not pathspecs:
        return tree.submodules
    nothing = git.run("hash-object", "-t", "tree", "--stdin").strip()
    options = ("-r", "-z", "--name-only", "--ignore-submodules=none")
    matching = git.run("diff-tree", *options, nothing, tree.commit, "--", *pathspecs).split("\0")
    switches = {path: git.machine.switch(f"submodule.{names.get(path)}.active") for path in tree.submodules}
    return [path for path, switch in switches.items() if (path in matching if switch is None else switch)]


def _check_names(modules: list[Submodule], parent: RepoUrl) -> None:
    """Refuse unsafe names.

    A name is a path under .git/modules, so it could lead outside, or into another submodule's repository.
    """
    nested = parents_of(module.folder.casefold() for module in modules)
    taken = {"."}
    for module in modules:
        escapes = ".." in re.split(r"[/\\]", module.name) or module.name.startswith("/")
        if escapes or module.folder in taken or module.folder.casefold() in nested:
            raise InputError(f"The .gitmodules of {parent} has the unsafe submodule name '{module.name}'.")
        taken.add(module.folder)


def _declared_url(git: Git, text: str, parent: RepoUrl) -> RepoUrl:
    if text.startswith(("./", "../")):
        return parent.join(text)
    if not parent.is_local and text.lower().startswith(("/", "file:")):
        raise InputError(f"A submodule of {parent} names the local path {text[:200]}, which is not allowed.")
    url = _parse(git, text)
    return url._replace(login=parent.login) if url.origin == parent.origin and not url.login else url


def _parse(git: Git, text: str) -> RepoUrl:
    try:
        return parse_url(text)
    except InputError:
        # A shorthand such as `work://lib` means nothing until the machine's rules have rewritten it.
        if not (text.isprintable() and git.machine.under("url.")) or "@" in text:
            raise
        return parse_url(rewritten_url(git._replace(url=text)))
