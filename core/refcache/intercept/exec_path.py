"""The folder that GIT_EXEC_PATH names. Git can't work without it, so it is plain shell and outside the cache.

It holds none of git's programs. Each name leads to one script, which asks the calling git where its own are.
So the folder serves any git, before and after an upgrade, and works on when refcache or its Python is gone.
"""

from __future__ import annotations

import os
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.events import Work
from refcache.git.environment import EXEC_FOLDER, THEIR_EXEC_PATH
from refcache.git.runner import Git, require_git
from refcache.intercept.relay import FAILED
from refcache.system.files import read_small, replace_file, scan

_SCRIPT = "refcache-dispatch"
SWITCH = "refcache-on"  # without this file, the script only passes commands on
# What some package or version of git keeps there, and may bring after we have looked.
_PROGRAMS = """
    remote-http remote-https remote-ftp remote-ftps http-backend http-fetch http-push imap-send daemon shell
    upload-pack receive-pack upload-archive submodule subtree bisect rebase stash filter-branch request-pull
    mergetool difftool--helper merge-octopus merge-one-file merge-resolve web--browse sh-i18n--envsubst
    add--interactive quiltimport instaweb svn p4 send-email cvsimport cvsserver cvsexportcommit archimport gui
    citool gui--askpass credential-osxkeychain credential-libsecret credential-netrc contacts jump
"""
_LIBRARIES = ("git-sh-setup", "git-sh-i18n", "git-sh-prompt", "git-mergetool--lib")
_DISPATCH = """#!/bin/sh
# Written by refcache. Runs the program of this name that git would run without this folder.
# The variables have a prefix so that none of the job's is overwritten.
_rc_here=${{0%/*}} _rc_name=${{0##*/}} _rc_rest= _rc_git= _rc_program=
_rc_list=$PATH:
while [ -n "$_rc_list" ]; do
    _rc_folder=${{_rc_list%%:*}} _rc_list=${{_rc_list#*:}}
    case ${{_rc_folder%/}} in */{folder}) continue ;; esac
    _rc_rest=$_rc_rest:$_rc_folder
    [ -z "$_rc_git" ] && [ -f "$_rc_folder/git" ] && [ -x "$_rc_folder/git" ] && _rc_git=$_rc_folder/git
    [ -z "$_rc_program" ] && [ -f "$_rc_folder/$_rc_name" ] && [ -x "$_rc_folder/$_rc_name" ] &&
        _rc_program=$_rc_folder/$_rc_name
done
# The git that called us need not be the one on PATH.
if {{ read -r _rc_caller <"/proc/$PPID/comm"; }} 2>/dev/null && [ "$_rc_caller" = git ] &&
    ! [ "$_rc_git" -ef "/proc/$PPID/exe" ]; then
    _rc_caller=$(readlink "/proc/$PPID/exe" 2>/dev/null) && [ -x "$_rc_caller" ] && _rc_git=$_rc_caller
fi
[ -n "$_rc_git" ] || _rc_git={git}
[ "$_rc_name" = git ] && exec "$_rc_git" "$@"
_rc_real=$(GIT_EXEC_PATH=${theirs} "$_rc_git" --exec-path)
[ -x "$_rc_real/$_rc_name" ] && _rc_program=$_rc_real/$_rc_name
if [ -z "$_rc_program" ]; then
    echo "git: '${{_rc_name#git-}}' is not a git command. See 'git --help'." >&2
    exit 1
fi
case $_rc_name in git-remote-http | git-remote-https) ;; *) exec "$_rc_program" "$@" ;; esac
GIT_EXEC_PATH=$_rc_real PATH=$_rc_real$_rc_rest
export GIT_EXEC_PATH PATH
# refcache's own git, of any version, holds the mirror's lock.
case $GIT_CONFIG_PARAMETERS in *"'fetch.unpackLimit=1'"*"'index.sparse=false'"*)
    exec "$_rc_program" "$@" ;; esac
if [ -e "$_rc_here/{switch}" ]; then
    {python} -I -S -c {start} {cache} "$_rc_here" "$_rc_program" "$@" 9>&2 2>/dev/null
    _rc_status=$?
    [ $_rc_status = 0 ] && exit 0
    [ $_rc_status = {failed} ] && exit 128
fi
exec "$_rc_program" "$@"
"""


def python_command(module: str, call: str) -> tuple[str, str]:
    """The interpreter, and the code that makes a call in one of our modules without any installed package."""
    root = str(Path(__file__).parents[2])
    return sys.executable, f"import sys; sys.path.append({root!r}); import {module} as m; m.{call}"


def variables_for(parent: Path, cache_dir: Path, environment: Mapping[str, str]) -> dict[str, str]:
    """What sends git to the cache. A GIT_EXEC_PATH that was there before goes on under another name."""
    folder = parent / EXEC_FOLDER
    if not f"{folder}{cache_dir}".isprintable() or ":" in str(folder):
        raise InputError(f"Git can't be pointed at {folder}: a colon or a control character is in the way.")
    theirs = environment.get("GIT_EXEC_PATH", "")
    theirs = environment.get(THEIR_EXEC_PATH, "") if theirs.endswith(EXEC_FOLDER) else theirs
    return {"GIT_EXEC_PATH": str(folder), "REFCACHE_DIR": str(cache_dir)} | (
        {THEIR_EXEC_PATH: theirs} if theirs else {}
    )


def install(variables: Mapping[str, str]) -> None:
    """Make or update the folder, while git commands may be using it."""
    require_git()
    folder, cache_dir = Path(variables["GIT_EXEC_PATH"]), variables["REFCACHE_DIR"]
    real = Path(
        Git(Work())
        .with_variables(GIT_EXEC_PATH=variables.get(THEIR_EXEC_PATH, ""))
        .run("--exec-path")
        .strip()
    )
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o755)
    python, start = python_command("refcache.intercept.relay", "main()")
    words = {"git": real / "git", "python": python, "start": start, "cache": cache_dir}
    quoted = {name: shlex.quote(str(word)) for name, word in words.items()}
    script = _DISPATCH.format(
        folder=EXEC_FOLDER, switch=SWITCH, theirs=THEIR_EXEC_PATH, failed=FAILED, **quoted
    )
    replace_file(folder / _SCRIPT, os.fsencode(script), 0o755)
    replace_file(folder / SWITCH, os.fsencode(f"{cache_dir}\n{python}\n"), 0o644)
    _add_names(folder, real)


def follow_git(folder: Path) -> None:
    """Add the names of programs that an upgrade of git has brought."""
    real = Path(os.environ["GIT_EXEC_PATH"])  # as the script has set it for us
    if set(os.listdir(real)) - set(os.listdir(folder)) or not all(item.exists() for item in folder.iterdir()):
        _add_names(folder, real)


def _add_names(folder: Path, real: Path) -> None:
    found = {item.name: item for item in scan(real)}
    for name in {"git", *(f"git-{name}" for name in _PROGRAMS.split()), *_LIBRARIES, *found}:
        item, ours = found.get(name), folder / name
        if item and item.is_dir():
            ours.unlink(missing_ok=True)
            ours.symlink_to(item.path)
        elif name in _LIBRARIES or (item and not os.access(item.path, os.X_OK)):
            source = f'. "$(GIT_EXEC_PATH=${THEIR_EXEC_PATH} git --exec-path)"/{shlex.quote(name)}\n'
            replace_file(ours, os.fsencode(source), 0o644)
        elif not ours.is_symlink():
            ours.symlink_to(_SCRIPT)


def served_cache(folder: Path) -> tuple[Path, str] | None:
    """The cache that a folder sends git to, and the Python that it starts. None if it is off or not ours."""
    lines = os.fsdecode(read_small(folder / SWITCH)).splitlines()
    return (Path(lines[0]), lines[1]) if len(lines) == 2 else None
