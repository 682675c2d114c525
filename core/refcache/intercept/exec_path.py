"""The folder that GIT_EXEC_PATH names, which is the only way to put a relay in front of git's HTTP helper.

It holds none of git's programs. Each name is a link to one script, which runs the calling git's own program.
So the folder serves any version of git, and still works when refcache or its Python is gone.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.events import Work
from refcache.base.lean_typing import NamedTuple
from refcache.base.system.files import read_small, replace_file, scan
from refcache.git.environment import EXEC_FOLDER, SHIM_FOLDER, THEIR_EXEC_PATH
from refcache.git.runner import Git, require_git
from refcache.intercept.shells import best_shell, python_code, render

SCRIPT = "refcache-dispatch"
_LFS_FOLDER = "lfs"  # git.sh puts it on PATH. It has only our git-lfs.
SWITCH = "refcache-on"  # without this file, our scripts only pass commands on
# Programs that some version or package of git has in its own folder. One may be installed after our set-up.
_PROGRAMS = """
    remote-http remote-https remote-ftp remote-ftps http-backend http-fetch http-push imap-send daemon shell
    upload-pack receive-pack upload-archive submodule subtree bisect rebase stash filter-branch request-pull
    mergetool difftool--helper merge-octopus merge-one-file merge-resolve web--browse sh-i18n--envsubst
    add--interactive quiltimport instaweb svn p4 send-email cvsimport cvsserver cvsexportcommit archimport gui
    citool gui--askpass credential-osxkeychain credential-libsecret credential-netrc contacts jump
"""
_LIBRARIES = ("git-sh-setup", "git-sh-i18n", "git-sh-prompt", "git-mergetool--lib")
# The signal tells relay-on-host.sh that the relay has started.
_CALL = "import os, _signal; os.kill(os.getppid(), _signal.SIGURG); m.main()"


class Route(NamedTuple):
    """The cache that a folder sends git to, and the Python that runs its relay."""

    cache_dir: Path
    python: str


def require_usable(folder: Path, cache_dir: Path) -> None:
    if not f"{folder}{cache_dir}".isprintable() or ":" in str(folder):
        raise InputError(
            f"Git can't be pointed at {folder}: the path has a colon or a control character in it."
        )


def variables_for(parent: Path, cache_dir: Path, environment: Mapping[str, str]) -> dict[str, str]:
    """What `refcache env` prints without `--path`. An earlier GIT_EXEC_PATH is kept under another name."""
    folder = parent / EXEC_FOLDER
    require_usable(folder, cache_dir)
    theirs = environment.get("GIT_EXEC_PATH", "")
    if theirs.endswith(EXEC_FOLDER):  # it is ours, from an earlier `refcache env`
        theirs = environment.get(THEIR_EXEC_PATH, "")
    variables = {"GIT_EXEC_PATH": str(folder), "REFCACHE_DIR": str(cache_dir)}
    if theirs:
        variables[THEIR_EXEC_PATH] = theirs
    return variables


def install(variables: Mapping[str, str]) -> None:
    """Make a folder that every git command can run under, with all the names that git's own has."""
    folder, cache_dir = Path(variables["GIT_EXEC_PATH"]), Path(variables["REFCACHE_DIR"])
    real = real_exec_path(variables.get(THEIR_EXEC_PATH, ""))
    write_folder(folder, shell := best_shell(folder), local_relay(cache_dir), real / "git")
    _add_names_of(real, folder)
    add_lfs(folder, shell, cache_dir)
    import shutil  # here, since it is slow to load and the job hooks load this module

    # Without this check, our script would make jobs think that git-lfs is installed.
    if shutil.which("git-lfs"):
        _add_programs(folder, ["git-lfs"], f"{_LFS_FOLDER}/git-lfs")
    switch_on(folder, cache_dir)


def follow_git(folder: Path) -> None:
    """Add the programs that a git upgrade has brought.

    The folder of our `git` shim doesn't need them, because the shim puts git's own programs on PATH.
    """
    real = Path(os.environ["GIT_EXEC_PATH"])  # as the script has set it for us
    if folder.parent.name != SHIM_FOLDER and set(os.listdir(real)) - set(os.listdir(folder)):
        _add_names_of(real, folder)


def _add_names_of(real: Path, folder: Path) -> None:
    found = scan(real)
    for item in found:
        if item.is_dir():
            (folder / item.name).unlink(missing_ok=True)
            (folder / item.name).symlink_to(item.path)
        elif not os.access(item.path, os.X_OK):
            _add_library(folder, item.name)
    _add_programs(folder, ["git", *(item.name for item in found)])


def real_exec_path(theirs: str = "") -> Path:
    require_git()
    return Path(Git(Work()).with_variables(GIT_EXEC_PATH=theirs).run("--exec-path").strip())


def local_relay(cache_dir: Path, module: str = "refcache.intercept.relay") -> str:
    """The lines of shell that hand a command to the `main` of that module, on this machine."""
    code = python_code(module, _CALL)
    return render("relay-on-host.sh", python=sys.executable, code=code, cache=cache_dir)


def add_lfs(folder: Path, shell: str, cache_dir: Path) -> None:
    """Write our `git-lfs`. It needs Python and the cache, so a container has none."""
    (folder / _LFS_FOLDER).mkdir(exist_ok=True)
    (folder / _LFS_FOLDER).chmod(0o755)
    relay = local_relay(cache_dir, "refcache.intercept.lfs.wrapper")
    script = shell + relay + render("git-lfs.sh", here=folder)
    replace_file(folder / _LFS_FOLDER / "git-lfs", os.fsencode(script), 0o755)


def write_folder(folder: Path, shell: str, relay: str, spare_git: Path) -> None:
    """Make or update the folder, while git commands may be using it."""
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o755)
    script = shell + relay + render("ssh.sh") + render("dispatch.sh", spare_git=spare_git)
    replace_file(folder / SCRIPT, os.fsencode(script), 0o755)
    _add_programs(folder, ["ssh", *(f"git-{name}" for name in _PROGRAMS.split())])
    for variable in ("GIT_SSH", "GIT_SSH_COMMAND"):  # ssh.sh explains these folders
        (folder / variable).mkdir(exist_ok=True)
        (folder / variable).chmod(0o755)
        _add_programs(folder / variable, ["ssh", "other-ssh"], f"../{SCRIPT}")
    for name in _LIBRARIES:
        _add_library(folder, name)


def _add_programs(folder: Path, names: Iterable[str], script: str = SCRIPT) -> None:
    for name in names:
        if not os.path.lexists(folder / name):
            os.symlink(script, folder / name)


def _add_library(folder: Path, name: str) -> None:
    source = render("library.sh", name=name)
    replace_file(folder / name, os.fsencode(source), 0o644)


def switch_on(folder: Path, cache_dir: Path) -> None:
    replace_file(folder / SWITCH, os.fsencode(f"{cache_dir}\n{sys.executable}\n"), 0o644)


def route_of(folder: Path) -> Route | None:
    """None if the folder is switched off, or not ours."""
    lines = os.fsdecode(read_small(folder / SWITCH)).splitlines()
    return Route(Path(lines[0]), lines[1]) if len(lines) == 2 else None
