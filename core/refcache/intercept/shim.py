"""A folder for PATH, with a `git` that runs the next one. Whoever can't reach the folder just skips it.

Only a command that fetches gets our GIT_EXEC_PATH, and git's own folder comes next on its PATH.
"""

from __future__ import annotations

import os
from pathlib import Path

from refcache.base.parallel import usable_cores
from refcache.base.system.files import replace_file, unique_name
from refcache.git.environment import EXEC_FOLDER, SHIM_FOLDER
from refcache.intercept import exec_path
from refcache.intercept.shells import best_shell, render

# While this exists, even a reused workspace may need the cache, as `stale-if-error` has it.
COVERS_OUTAGES = "covers-outages"
_MOST_WORKERS = 8


def folder_in(parent: Path, cache_dir: Path) -> Path:
    exec_path.require_usable(parent / SHIM_FOLDER, cache_dir)
    return parent / SHIM_FOLDER


def install(folder: Path, cache_dir: Path) -> None:
    """For git on this machine."""
    shell = best_shell(folder)
    write_folder(folder, shell, exec_path.local_relay(cache_dir), exec_path.real_exec_path() / "git")
    exec_path.add_lfs(folder / EXEC_FOLDER, shell, cache_dir)
    (link := folder / f".tmp-{unique_name()}").symlink_to(public_records(cache_dir))
    link.replace(folder / COVERS_OUTAGES)
    exec_path.switch_on(folder / EXEC_FOLDER, cache_dir)


def public_records(cache_dir: Path) -> Path:
    """The cache has this folder only once `stale-if-error` is set."""
    return cache_dir / ".refcache/public"


def write_folder(folder: Path, shell: str, relay: str, spare_git: Path) -> None:
    """`spare_git` runs when PATH has none after ours."""
    exec_path.write_folder(folder / EXEC_FOLDER, shell, relay, spare_git)
    folder.chmod(0o755)

    script = shell + render("git.sh", spare_git=spare_git, workers=min(usable_cores(), _MOST_WORKERS))
    replace_file(folder / "git", os.fsencode(script), 0o755)
