"""Installs a folder for PATH, whose `git` runs the next git. A step that can't read it gets plain git.

Only a command that fetches gets our GIT_EXEC_PATH, and git's own folder comes next on its PATH.
"""

from __future__ import annotations

import os
from pathlib import Path

from refcache.base.parallel import usable_cores
from refcache.base.system.files import replace_file
from refcache.git.environment import EXEC_FOLDER, SHIM_FOLDER
from refcache.intercept import exec_path
from refcache.intercept.shells import best_shell, render

_MOST_WORKERS = 8


def folder_in(parent: Path, cache_dir: Path) -> Path:
    exec_path.require_usable(parent / SHIM_FOLDER, cache_dir)
    return parent / SHIM_FOLDER


def install(folder: Path, cache_dir: Path) -> None:
    """Install the shim for git that runs on this machine, outside a container."""
    shell, spare_git = best_shell(folder), exec_path.real_exec_path() / "git"
    write_folder(folder, shell, exec_path.local_relay(cache_dir), spare_git, f"{cache_dir}/.refcache")
    exec_path.add_lfs(folder / EXEC_FOLDER, shell, cache_dir)
    exec_path.switch_on(folder / EXEC_FOLDER, cache_dir)


def write_folder(folder: Path, shell: str, relay: str, spare_git: Path, settings_folder: str = "") -> None:
    """`spare_git` runs when PATH has none after ours. `settings_folder` has the cache's config files."""
    exec_path.write_folder(folder / EXEC_FOLDER, shell, relay, spare_git)
    folder.chmod(0o755)
    workers = min(usable_cores(), _MOST_WORKERS)
    script = shell + render("git.sh", spare_git=spare_git, workers=workers, settings=settings_folder)
    replace_file(folder / "git", os.fsencode(script), 0o755)
