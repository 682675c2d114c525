# shellcheck shell=sh
# The `git` that is first on a job's PATH. It runs the next git, and sends its fetches through the cache.
# Every git command of a job pays for this script, so it starts no process until it has seen a fetch or a checkout.

# The git to run when PATH has none after ours.
_rc_spare_git='@spare_git@'
# How many processes may write a checkout's files.
_rc_workers='@workers@'
# The folder of the cache's config files. It is empty in a container, which can't see them.
_rc_settings='@settings@'

# Find our own folder on PATH (_rc_here), the first git after it (_rc_git), and PATH without us (_rc_rest).
# shellcheck disable=SC3028 # Behind launcher.sh, $0 is the launcher. Other shells fall back to $0.
_rc_self=${BASH_SOURCE:-$0}
_rc_list=$PATH: _rc_here='' _rc_rest='' _rc_git=''
while [ -n "$_rc_list" ]; do
    _rc_folder=${_rc_list%%:*} _rc_list=${_rc_list#*:}
    case $_rc_folder in */refcache-bin | */refcache-bin/)
        [ -z "$_rc_here" ] && [ -x "$_rc_folder/git" ] && _rc_here=${_rc_folder%/}
        continue ;;
    esac
    _rc_rest=$_rc_rest:$_rc_folder _rc_next=${_rc_folder:-.}/git
    if [ -f "$_rc_next" ] && [ -x "$_rc_next" ] && [ -n "$_rc_here" ] && [ -z "$_rc_git" ] &&
        ! [ "$_rc_next" -ef "$_rc_self" ]; then
        _rc_git=$_rc_next
        # Usually our folder is on PATH only once, and the remaining folders need no look.
        case $_rc_list in *refcache-bin*) ;; ?*) _rc_rest=$_rc_rest:${_rc_list%:} _rc_list= ;; esac
    fi
done
if [ -z "$_rc_git" ]; then
    # Someone has kept our path, or a link to us. A git on PATH may be a wrapper that leads back here.
    for _rc_git in "$_rc_spare_git" /usr/local/bin/git /usr/bin/git; do
        [ -x "$_rc_git" ] && ! [ "$_rc_git" -ef "$_rc_self" ] && _rc_exec "$_rc_git" "$@"
    done
    echo "git: not found" >&2
    exit 127
fi
PATH=${_rc_rest#:}
# Most of a checkout's commands are these. They run no other program, so they need no variable restored.
case $1 in config | rev-parse | version) exec "$_rc_git" "$@" ;; esac

# Succeeds if `stale-if-error` seems to be on. A wrong yes only starts the relay, which reads the setting properly.
_rc_covers_outages() {
    # For a container, the listener on the host keeps this file up to date.
    [ -n "$REFCACHE_STALE_IF_ERROR" ] || [ -e "$_rc_here/refcache-git-core/pipes/covers-outages" ] && return 0
    for _rc_file in config config-newer config-extra; do
        _rc_file=$_rc_settings/$_rc_file.toml
        [ -n "$_rc_settings" ] && [ -f "$_rc_file" ] || continue
        while read -r _rc_line || [ -n "$_rc_line" ]; do
            case ${_rc_line%%#*} in
            *\"off\" | *\"0\" | *false) ;;
            *[Ss][Tt][Aa][Ll][Ee]*=*) return 0 ;;
            esac
        done <"$_rc_file"
    done 2>/dev/null
    return 1
}

# Sets these:
#   _rc_fetches   if the command may download something that the cache can help with
#   _rc_writes    if it writes a whole tree of files
#   _rc_lfs       if it may download LFS files
#   _rc_only_new  if the cache helps only a repository that has no files yet. It is `fetch` for a fetch or a pull
#   _rc_options   git's own options, before the command's name, as `"${1}" "${2}"` for eval
_rc_read_arguments() {
    _rc_options='' _rc_count=0 _rc_fetches='' _rc_writes='' _rc_lfs='' _rc_only_new=1
    while :; do
        case $1 in
        -C | -c | --git-dir | --work-tree | --namespace | --config-env | --attr-source)
            [ $# -gt 1 ] || return
            _rc_options="$_rc_options \"\${$((_rc_count += 1))}\""
            shift ;;
        --exec-path* | --*-path | --list-cmds* | --help | --version | -h | -v) return ;;
        -*) ;;
        *) break ;;
        esac
        _rc_options="$_rc_options \"\${$((_rc_count += 1))}\""
        shift
    done
    # With `stale-if-error`, even a reused workspace may need the cache.
    case $1 in fetch | pull | submodule | remote) _rc_covers_outages && _rc_only_new= ;; esac
    case $1 in clone | checkout | switch | reset | restore | pull | merge | worktree | submodule) _rc_lfs=1 ;; esac
    case $1 in
    lfs) case $2 in fetch | pull) _rc_lfs=1 ;; esac ;;
    clone) _rc_fetches=1 _rc_writes=1 ;;
    fetch | pull)
        # A reused workspace has nearly everything, unless it now wants its history.
        case " $* " in *" --unshallow "*) _rc_only_new= ;; *) _rc_only_new=${_rc_only_new:+fetch} ;; esac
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
}
_rc_read_arguments "$@"
_rc_programs=$_rc_here/refcache-git-core
# `setup --undo` deletes refcache-on.
if [ -z "$_rc_fetches$_rc_writes$_rc_lfs" ] || ! [ -e "$_rc_programs/refcache-on" ]; then
    _rc_exec "$_rc_git" "$@"
fi

# Have git find git-lfs.sh. Hooks look for git-lfs too, so ours is on PATH only if the real one is.
if [ -n "$_rc_lfs" ] && [ -x "$_rc_programs/lfs/git-lfs" ] && command -v git-lfs >/dev/null; then
    case $_rc_programs in /*) PATH=$_rc_programs/lfs:$PATH ;; esac
fi

# Write files in parallel, unless the command or git's config says how.
case "$* $GIT_CONFIG_PARAMETERS" in *.[Ww]orkers*) _rc_writes= ;; esac
if [ -n "$_rc_writes" ] && [ "$_rc_workers" -gt 1 ]; then
    eval '"$_rc_git"' "$_rc_options" config --get checkout.workers </dev/null >/dev/null 2>&1
    [ $? = 1 ] && _rc_theirs=$GIT_CONFIG_PARAMETERS &&
        export GIT_CONFIG_PARAMETERS="'checkout.workers=$_rc_workers'${_rc_theirs:+ $_rc_theirs}"
fi

# Git finds our `ssh` on PATH, unless one of two variables names another. Then ours goes in that variable, and runs
# the job's. Git chooses ssh's options by the program's name, so ours is called `ssh` only if the job's is.
_rc_stand_in_for_ssh() {
    _rc_theirs=${GIT_SSH_COMMAND-$GIT_SSH} _rc_first=${GIT_SSH_COMMAND-$GIT_SSH}
    case $GIT_SSH_COMMAND in
    \"*) _rc_first=${_rc_first#?} && _rc_first=${_rc_first%%\"*} ;;
    \'*) _rc_first=${_rc_first#?} && _rc_first=${_rc_first%%\'*} ;;
    ?*) _rc_first=${_rc_first%% *} ;;
    esac
    # PuTTY's programs never get protocol version 2, and a quote would end ours.
    case $_rc_first$_rc_programs in *[Pp][Ll][Ii][Nn][Kk]* | *[\\\"\']*) return ;; esac
    case /$_rc_first in
    / | /ssh | */refcache-git-core/*) return ;;
    */[Ss][Ss][Hh] | */ssh.exe) _rc_name=ssh ;;
    *) _rc_name=other-ssh ;;
    esac
    export REFCACHE_SSH="$_rc_theirs"
    if [ -n "$GIT_SSH_COMMAND" ]; then
        # shellcheck disable=SC2089 # Git gives this to a shell.
        GIT_SSH_COMMAND="'$_rc_programs/GIT_SSH_COMMAND/$_rc_name'"
    else
        GIT_SSH=$_rc_programs/GIT_SSH/$_rc_name
    fi
}

# Have git look for its HTTP helper and for ssh in our folder, where it finds dispatch.sh.
case $GIT_EXEC_PATH in */refcache-git-core) _rc_fetches= ;; esac
if [ -n "$_rc_fetches" ] && [ -x "$_rc_programs/refcache-dispatch" ] &&
    _rc_real=$("$_rc_git" --exec-path </dev/null 2>/dev/null) && [ -x "$_rc_real/git-remote-http" ]; then
    case $_rc_here:$_rc_real in /*:/*)
        export GIT_EXEC_PATH="$_rc_programs" REFCACHE_GIT_EXEC_PATH="$_rc_real" PATH="$_rc_real:$PATH"
        export REFCACHE_ONLY_NEW="$_rc_only_new"
        _rc_stand_in_for_ssh ;;
    esac
fi
_rc_exec "$_rc_git" "$@"
