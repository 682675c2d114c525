"""A folder for PATH, with a `git` that runs the next one. Whoever can't reach the folder just skips it.

Only a command that fetches gets our GIT_EXEC_PATH, and git's own folder comes next on its PATH.
"""

from __future__ import annotations

import os
import shlex
from pathlib import Path

from refcache.git.environment import EXEC_FOLDER, SHIM_FOLDER, THEIR_EXEC_PATH
from refcache.intercept import exec_path
from refcache.intercept.shells import best_shell
from refcache.system.files import read_small, replace_file, unique_name

# While this exists, even a reused workspace may need the cache, as `stale-if-error` has it.
COVERS_OUTAGES = "covers-outages"
_MOST_WORKERS = 8
_SIGNATURE = "# Written by refcache."
_SHIM = r"""{signature} Runs the next git on PATH, and sends its HTTP fetches through the cache.
_rc_self=${{BASH_SOURCE:-$0}} _rc_list=$PATH: _rc_here= _rc_rest= _rc_git=
while [ -n "$_rc_list" ]; do
    _rc_folder=${{_rc_list%%:*}} _rc_list=${{_rc_list#*:}}
    case $_rc_folder in */{shim} | */{shim}/)
        [ -z "$_rc_here" ] && [ -x "$_rc_folder/git" ] && _rc_here=${{_rc_folder%/}}
        continue ;;
    esac
    _rc_rest=$_rc_rest:$_rc_folder _rc_next=${{_rc_folder:-.}}/git
    [ -n "$_rc_here" ] && [ -z "$_rc_git" ] && [ -f "$_rc_next" ] && [ -x "$_rc_next" ] &&
        ! [ "$_rc_next" -ef "$_rc_self" ] && _rc_git=$_rc_next
done
if [ -z "$_rc_git" ]; then
    # Someone has kept our path, or a link to us. A git on PATH may be a wrapper that leads back here.
    for _rc_git in {spare} /usr/local/bin/git /usr/bin/git; do
        [ -x "$_rc_git" ] && ! [ "$_rc_git" -ef "$_rc_self" ] && _rc_exec "$_rc_git" "$@"
    done
    echo "git: not found" >&2
    exit 127
fi
PATH=${{_rc_rest#:}}
# Most of a checkout's commands are these. They run no other program, so they need no variable restored.
case $1 in config | rev-parse | version) exec "$_rc_git" "$@" ;; esac

_rc_read_arguments() {{
    _rc_options= _rc_count=0 _rc_fetches= _rc_writes= _rc_only_new=1
    [ -e "$_rc_here/{covers_outages}" ] && _rc_only_new=
    while :; do
        case $1 in
        -C | -c | --git-dir | --work-tree | --namespace | --config-env | --attr-source)
            [ $# -gt 1 ] || return
            _rc_options="$_rc_options \"\${{$((_rc_count += 1))}}\""
            shift ;;
        --exec-path* | --*-path | --list-cmds* | --help | --version | -h | -v) return ;;
        -*) ;;
        *) break ;;
        esac
        _rc_options="$_rc_options \"\${{$((_rc_count += 1))}}\""
        shift
    done
    case $1 in
    clone) _rc_fetches=1 _rc_writes=1 ;;
    fetch | pull)
        # A reused workspace has nearly everything, unless it now wants its history.
        case " $* " in *" --unshallow "*) _rc_only_new= ;; esac
        [ -z "$_rc_options$GIT_DIR" ] && [ -n "$_rc_only_new" ] && [ -e .git/index ] || _rc_fetches=1 ;;
    submodule)
        case " $* " in *" foreach "*) ;; *" update "* | *" add "*) _rc_fetches=1 _rc_writes=1 ;; esac ;;
    remote) case " $* " in *" update "* | *" -f "* | *" --fetch "*) _rc_fetches=1 ;; esac ;;
    checkout | switch | reset)
        [ -e .git/index ] && return
        # A partial clone fetches files as it writes them.
        _rc_writes=1
        set -- .git/objects/pack/*.promisor
        [ -e "$1" ] && _rc_fetches=1 ;;
    esac
}}
_rc_read_arguments "$@"
[ -n "$_rc_fetches$_rc_writes" ] && [ -e "$_rc_here/{folder}/{switch}" ] || _rc_exec "$_rc_git" "$@"

case "$* $GIT_CONFIG_PARAMETERS" in *.[Ww]orkers*) _rc_writes= ;; esac
if [ -n "$_rc_writes" ] && [ {workers} -gt 1 ]; then
    eval '"$_rc_git"' "$_rc_options" config --get checkout.workers </dev/null >/dev/null 2>&1
    [ $? = 1 ] && _rc_theirs=$GIT_CONFIG_PARAMETERS &&
        export GIT_CONFIG_PARAMETERS="'checkout.workers={workers}'${{_rc_theirs:+ $_rc_theirs}}"
fi
case $GIT_EXEC_PATH in */{folder}) _rc_fetches= ;; esac
if [ -n "$_rc_fetches" ] && [ -x "$_rc_here/{folder}/{script}" ] &&
    _rc_real=$("$_rc_git" --exec-path </dev/null 2>/dev/null) && [ -x "$_rc_real/git-remote-http" ]; then
    case $_rc_here:$_rc_real in /*:/*)
        export GIT_EXEC_PATH="$_rc_here/{folder}" {theirs}="$_rc_real" PATH="$_rc_real:$PATH"
        export {only_new}="$_rc_only_new" ;;
    esac
fi
_rc_exec "$_rc_git" "$@"
"""


def folder_in(parent: Path, cache_dir: Path) -> Path:
    exec_path.require_usable(parent / SHIM_FOLDER, cache_dir)
    return parent / SHIM_FOLDER


def install(folder: Path, cache_dir: Path) -> None:
    """For git on this machine."""
    shell = best_shell(folder)
    write_folder(folder, shell, exec_path.local_relay(cache_dir), exec_path.real_exec_path() / "git")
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
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    script = shell + _SHIM.format(
        signature=_SIGNATURE,
        shim=SHIM_FOLDER,
        folder=EXEC_FOLDER,
        script=exec_path.SCRIPT,
        switch=exec_path.SWITCH,
        theirs=THEIR_EXEC_PATH,
        only_new=exec_path.ONLY_NEW,
        covers_outages=COVERS_OUTAGES,
        spare=shlex.quote(str(spare_git)),
        workers=min(cores, _MOST_WORKERS),
    )
    replace_file(folder / "git", os.fsencode(script), 0o755)


def is_ours(script: Path) -> bool:
    return _SIGNATURE.encode() in read_small(script)
