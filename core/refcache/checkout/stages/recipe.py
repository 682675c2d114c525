"""The recipe: a checksum of the settings that decide how git writes files, such as line endings and filters.

Git doesn't notice when these change. So if the recipe differs from the last checkout's, every file is written
again.
"""

from __future__ import annotations

import os

from refcache.base.system.files import read_small
from refcache.base.urls import digest
from refcache.checkout.stages.prepared import Prepared
from refcache.checkout.tree import Tree
from refcache.git.machine import MachineConfig
from refcache.git.runner import Git

_SETTINGS = ("core.autocrlf", "core.eol", "core.symlinks", "core.attributesfile", "attr.tree", "filter.")
_LFS_SETTINGS = ("lfs.fetchinclude", "lfs.fetchexclude", "lfs.skipdownloaderrors", "lfs.extension.")
_VARIABLES = ("GIT_ATTR_NOSYSTEM", "GIT_LFS_SKIP_SMUDGE", "GIT_LFS_SKIP_DOWNLOAD_ERRORS")
# Git names its system attributes file only from 2.42 on.
_SYSTEM_FOLDERS = ("/etc", "/usr/local/etc", "/opt/homebrew/etc")


def recipe_for(prepared: Prepared, tree: Tree | None) -> str:
    """Compute the recipe. `tree` is needed only without `clean`.

    The commit's own .gitattributes are compared separately, as `Tree.conversions`.
    """
    found, machine = prepared.found, prepared.found.remote.machine
    root, git_dir, lfs = found.target.path, found.target.git_dir, found.context.options.lfs
    settings = machine.under(*_SETTINGS, *(_LFS_SETTINGS if lfs else ()))
    user = os.environ.get("XDG_CONFIG_HOME") or "~/.config"
    attributes = [
        machine.get("core.attributesfile") or f"{user}/git/attributes",
        f"{git_dir}/info/attributes",
        *(f"{folder}/gitattributes" for folder in _SYSTEM_FOLDERS),
    ]
    if tree and not found.clean:
        attributes += sorted(
            {".gitattributes", *(f"{path}/.gitattributes" for path in tree.folders)} - tree.files
        )
    texts = ((path, read_small(os.path.realpath(root / os.path.expanduser(path)))) for path in attributes)
    ingredients = (
        lfs,
        [pair for pair in settings if not pair[0].startswith("filter.lfs.")],  # we set that filter ourselves
        [os.environ.get(name) for name in _VARIABLES],
        [(path, text) for path, text in texts if text],
        new_file_mode(prepared),
    )
    return digest(repr(ingredients), 16)


def new_file_mode(prepared: Prepared) -> int:
    """The mode that a new file gets. We have just written the config, so its mode shows the umask."""
    return (prepared.found.target.git_dir / "config").stat().st_mode


def filtered_paths(git: Git, machine: MachineConfig) -> set[str]:
    """The files that go through one of the machine's smudge filters.

    They are always written again, because a filter's output may change.
    """
    keys = (key for key, command in machine.under("filter.") if command)
    drivers = {key[7:].rpartition(".")[0] for key in keys if key.endswith((".smudge", ".process"))} - {"lfs"}
    if not drivers:
        return set()
    paths = os.fsencode(git.run("ls-files", "-z"))
    fields = git.run("check-attr", "--cached", "-z", "--stdin", "filter", stdin=paths).split("\0")
    return {path for path, driver in zip(fields[::3], fields[2::3]) if driver in drivers}
