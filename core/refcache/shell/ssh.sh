# shellcheck shell=sh disable=SC2154 # dispatch.sh sets _rc_here, _rc_program and _rc_rest.
# The part of dispatch.sh that stands in for ssh. Git reaches it in one of three ways:
#   ssh                     by PATH: as git's default, or from core.sshCommand or a script of the job's
#   GIT_SSH_COMMAND/NAME    git.sh has put this path in that variable, and the job's own value in REFCACHE_SSH
#   GIT_SSH/NAME            the same, for GIT_SSH

# Sets _rc_url from the end of ssh's arguments, where git puts `[-p PORT] HOST "git-upload-pack 'PATH'"`.
# Fails for anything else, such as `ssh -G`, a push, git-lfs-authenticate or protocol version 0.
_rc_read_ssh_url() {
    [ "$GIT_PROTOCOL" = version=2 ] && [ $# -ge 2 ] || return
    [ $# -le 4 ] || shift $(($# - 4))
    _rc_port=
    [ $# = 4 ] && [ "$1" = -p ] && _rc_port=:$2
    shift $(($# - 2))
    case $2 in "git-upload-pack '"*"'") ;; *) return 1 ;; esac
    _rc_path=${2#*\'} _rc_host=${1##*@}
    _rc_path=${_rc_path%\'} _rc_user=${1%"$_rc_host"}
    case $1$_rc_path in -* | *[\'\ ]*) return 1 ;; esac
    case $_rc_host in *:*) _rc_host=[$_rc_host] ;; esac
    case $_rc_port$_rc_path in
    :* | /*) _rc_url=ssh://$_rc_user$_rc_host$_rc_port/${_rc_path#/} ;;
    *) _rc_url=$_rc_user$_rc_host:$_rc_path ;;
    esac
}

# Runs the job's own ssh, behind the relay if this is a fetch that may gain. It never returns.
_rc_run_ssh() {
    # The job's ssh may be a script that runs the next ssh on PATH, which must not be us again.
    PATH=${_rc_rest#:} _rc_url=''
    _rc_read_ssh_url "$@"
    case $_rc_here in
    */GIT_SSH_COMMAND)
        _rc_here=${_rc_here%/*} _rc_program=$REFCACHE_SSH
        # As git does, use a shell unless the command is one plain word.
        case $REFCACHE_SSH in *[!A-Za-z0-9_./+:@,-]*)
            _rc_program=/bin/sh
            set -- -c "$REFCACHE_SSH \"\$@\"" "$REFCACHE_SSH" "$@" ;;
        esac ;;
    */GIT_SSH) _rc_here=${_rc_here%/*} _rc_program=$REFCACHE_SSH ;;
    esac
    if ! _rc_found=$(command -v "${_rc_program:-ssh}"); then
        echo "error: cannot run ${_rc_program:-ssh}: No such file or directory" >&2
        exit 127
    fi
    _rc_program=$_rc_found
    # Git hides GIT_DIR from ssh. But `git fetch` runs ssh at the top of the work tree.
    [ "$REFCACHE_ONLY_NEW" = fetch ] && [ -e .git/index ] && _rc_url=
    # It also hides its settings, so a fetch by refcache itself is known by these variables.
    [ "$GIT_LFS_FORCE_PROGRESS $GIT_TRACE2_PERF $GIT_DEFAULT_REF_FORMAT" = "1 0 files" ] && _rc_url=
    if [ -n "$_rc_url" ] && [ -e "$_rc_here/refcache-on" ]; then
        export REFCACHE_SSH_URL="$_rc_url"
        _rc_try_relay "$@"
        unset REFCACHE_SSH_URL
    fi
    _rc_exec "$_rc_program" "$@"
}
