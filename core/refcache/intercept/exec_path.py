"""The folder that GIT_EXEC_PATH names, which is the only way to put a relay in front of git's HTTP helper.

It holds none of git's programs. Each name leads to one script, which runs the calling git's own.
So the folder serves any git, before and after an upgrade, and works on when refcache or its Python is gone.
"""

from __future__ import annotations

import os
import shlex
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path

from refcache.base.errors import InputError
from refcache.base.events import Work
from refcache.base.lean_typing import NamedTuple
from refcache.git.environment import EXEC_FOLDER, SHIM_FOLDER, THEIR_EXEC_PATH
from refcache.git.runner import Git, require_git
from refcache.intercept.shells import best_shell, python_words
from refcache.system.files import read_small, replace_file, scan

SCRIPT = "refcache-dispatch"
SWITCH = "refcache-on"  # without this file, our scripts only pass commands on
ONLY_NEW = "REFCACHE_ONLY_NEW"  # set for a command that gains nothing in a repository that has its files
# What some package or version of git keeps there, and may bring after we have looked.
_PROGRAMS = """
    remote-http remote-https remote-ftp remote-ftps http-backend http-fetch http-push imap-send daemon shell
    upload-pack receive-pack upload-archive submodule subtree bisect rebase stash filter-branch request-pull
    mergetool difftool--helper merge-octopus merge-one-file merge-resolve web--browse sh-i18n--envsubst
    add--interactive quiltimport instaweb svn p4 send-email cvsimport cvsserver cvsexportcommit archimport gui
    citool gui--askpass credential-osxkeychain credential-libsecret credential-netrc contacts jump
"""
_LIBRARIES = ("git-sh-setup", "git-sh-i18n", "git-sh-prompt", "git-mergetool--lib")
_DISPATCH = """# Written by refcache. Runs the program of this name that git would run without this folder.
_rc_self=${{BASH_SOURCE:-$0}}
_rc_here=${{_rc_self%/*}} _rc_name=${{_rc_self##*/}} _rc_real=${theirs} _rc_rest= _rc_git= _rc_program=
_rc_list=$PATH:
while [ -n "$_rc_list" ]; do
    _rc_folder=${{_rc_list%%:*}} _rc_list=${{_rc_list#*:}}
    case ${{_rc_folder%/}} in */{folder} | */{shim}) continue ;; esac
    _rc_rest=$_rc_rest:$_rc_folder
    [ -z "$_rc_git" ] && [ -f "$_rc_folder/git" ] && [ -x "$_rc_folder/git" ] && _rc_git=$_rc_folder/git
    [ -z "$_rc_program" ] && [ -f "$_rc_folder/$_rc_name" ] && [ -x "$_rc_folder/$_rc_name" ] &&
        _rc_program=$_rc_folder/$_rc_name
done
# The git that called us need not be the one on PATH.
if {{ read -r _rc_caller <"/proc/$PPID/comm"; }} 2>/dev/null && [ "$_rc_caller" = git ] &&
    ! [ "$_rc_git" -ef "/proc/$PPID/exe" ] && {{ [ -z "$_rc_real" ] || [ "$_rc_name" = git ]; }}; then
    _rc_caller=$(readlink "/proc/$PPID/exe" 2>/dev/null) && [ -x "$_rc_caller" ] && _rc_git=$_rc_caller
fi
[ -n "$_rc_git" ] || _rc_git={git}
# That git may be a wrapper, which must not find us again.
[ "$_rc_name" = git ] && PATH=${{_rc_rest#:}} && _rc_exec "$_rc_git" "$@"
[ -n "$_rc_real" ] || _rc_real=$(GIT_EXEC_PATH= PATH=${{_rc_rest#:}} "$_rc_git" --exec-path)
[ -x "$_rc_real/$_rc_name" ] && _rc_program=$_rc_real/$_rc_name
if [ -z "$_rc_program" ]; then
    echo "git: '${{_rc_name#git-}}' is not a git command. See 'git --help'." >&2
    exit 1
fi
case $_rc_name in git-remote-http | git-remote-https) ;; *) _rc_exec "$_rc_program" "$@" ;; esac
GIT_EXEC_PATH=$_rc_real PATH=$_rc_real$_rc_rest
export GIT_EXEC_PATH PATH
# refcache's own git, of any version, holds the mirror's lock.
case $GIT_CONFIG_PARAMETERS in *"'fetch.unpackLimit=1'"*"'index.sparse=false'"*)
    _rc_exec "$_rc_program" "$@" ;; esac
[ -e "$_rc_here/{switch}" ] || _rc_exec "$_rc_program" "$@"
[ -n "${only_new}" ] && [ -e "$GIT_DIR/index" ] && _rc_exec "$_rc_program" "$@"
{relay}
_rc_exec "$_rc_program" "$@"
"""
# Until the relay has signalled, it has read nothing of git's, and the real helper can take its place.
# After that, the real helper would wait for words that git has already said.
_RELAY = """_rc_began=
trap _rc_began=1 URG
{{ (_rc_exec {start} {cache} "$_rc_here" "$_rc_program" "$@"); }} 9>&2 2>/dev/null
_rc_status=$?
[ $_rc_status -gt 128 ] && [ -n "$_rc_began" ] && echo "error: refcache's relay was killed" >&2
[ -n "$_rc_began" ] && exit $_rc_status"""
_CALL = "import os, _signal; os.kill(os.getppid(), _signal.SIGURG); m.main()"


class Route(NamedTuple):
    """Where a folder sends git."""

    cache_dir: Path
    python: str


def require_usable(folder: Path, cache_dir: Path) -> None:
    if not f"{folder}{cache_dir}".isprintable() or ":" in str(folder):
        raise InputError(f"Git can't be pointed at {folder}: a colon or a control character is in the way.")


def variables_for(parent: Path, cache_dir: Path, environment: Mapping[str, str]) -> dict[str, str]:
    """What bare `refcache env` prints. A GIT_EXEC_PATH that was there before goes on under another name."""
    folder = parent / EXEC_FOLDER
    require_usable(folder, cache_dir)
    theirs = environment.get("GIT_EXEC_PATH", "")
    theirs = environment.get(THEIR_EXEC_PATH, "") if theirs.endswith(EXEC_FOLDER) else theirs
    return {"GIT_EXEC_PATH": str(folder), "REFCACHE_DIR": str(cache_dir)} | (
        {THEIR_EXEC_PATH: theirs} if theirs else {}
    )


def install(variables: Mapping[str, str]) -> None:
    """Make a folder that every git command can run under, with all the names that git's own has."""
    folder, cache_dir = Path(variables["GIT_EXEC_PATH"]), Path(variables["REFCACHE_DIR"])
    real = real_exec_path(variables.get(THEIR_EXEC_PATH, ""))
    write_folder(folder, best_shell(folder), local_relay(cache_dir), real / "git")
    _add_names_of(real, folder)
    switch_on(folder, cache_dir)


def follow_git(folder: Path) -> None:
    """Add the names of programs that an upgrade of git has brought. Behind a shim, PATH leads to them."""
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


def local_relay(cache_dir: Path) -> str:
    """The lines that hand a fetch to a relay on this machine."""
    start = shlex.join(python_words("refcache.intercept.relay", _CALL))
    return _RELAY.format(start=start, cache=shlex.quote(str(cache_dir)))


def write_folder(folder: Path, shell: str, relay: str, spare_git: Path) -> None:
    """Make or update the folder, while git commands may be using it."""
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o755)
    names = {"folder": EXEC_FOLDER, "shim": SHIM_FOLDER, "switch": SWITCH, "theirs": THEIR_EXEC_PATH}
    script = shell + _DISPATCH.format(
        git=shlex.quote(str(spare_git)), relay=relay, only_new=ONLY_NEW, **names
    )
    replace_file(folder / SCRIPT, os.fsencode(script), 0o755)
    _add_programs(folder, (f"git-{name}" for name in _PROGRAMS.split()))
    for name in _LIBRARIES:
        _add_library(folder, name)


def _add_programs(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if not os.path.lexists(folder / name):
            os.symlink(SCRIPT, folder / name)


def _add_library(folder: Path, name: str) -> None:
    source = f'. "${{{THEIR_EXEC_PATH}:-$(GIT_EXEC_PATH= git --exec-path)}}"/{shlex.quote(name)}\n'
    replace_file(folder / name, os.fsencode(source), 0o644)


def switch_on(folder: Path, cache_dir: Path) -> None:
    replace_file(folder / SWITCH, os.fsencode(f"{cache_dir}\n{sys.executable}\n"), 0o644)


def route_of(folder: Path) -> Route | None:
    """None if the folder is switched off, or not ours."""
    lines = os.fsdecode(read_small(folder / SWITCH)).splitlines()
    return Route(Path(lines[0]), lines[1]) if len(lines) == 2 else None
