# shellcheck shell=sh
# Every program in the folder that GIT_EXEC_PATH names is a link to this script. It runs the program of that name
# that git would run without the folder. For the HTTP helper and for ssh it first calls _rc_try_relay,
# which relay-on-host.sh or relay-in-container.sh defines. That returns only if the relay has not taken the fetch.

# The git to run when PATH has none.
_rc_spare_git='@spare_git@'

# shellcheck disable=SC3028 # Behind launcher.sh, $0 is the launcher. Other shells fall back to $0.
_rc_self=${BASH_SOURCE:-$0}
_rc_here=${_rc_self%/*} _rc_name=${_rc_self##*/} _rc_real=$REFCACHE_GIT_EXEC_PATH

# Find git (_rc_git) and the wanted program (_rc_program) on PATH, and PATH without our folders (_rc_rest).
_rc_list=$PATH: _rc_rest='' _rc_git='' _rc_program=''
while [ -n "$_rc_list" ]; do
    _rc_folder=${_rc_list%%:*} _rc_list=${_rc_list#*:}
    case ${_rc_folder%/} in */refcache-git-core | */refcache-bin) continue ;; esac
    _rc_rest=$_rc_rest:$_rc_folder
    [ -z "$_rc_git" ] && [ -f "$_rc_folder/git" ] && [ -x "$_rc_folder/git" ] && _rc_git=$_rc_folder/git
    [ -z "$_rc_program" ] && [ -f "$_rc_folder/$_rc_name" ] && [ -x "$_rc_folder/$_rc_name" ] &&
        _rc_program=$_rc_folder/$_rc_name
done
case $_rc_name in ssh | other-ssh) _rc_run_ssh "$@" ;; esac
# The git that called us need not be the one on PATH.
if { read -r _rc_caller <"/proc/$PPID/comm"; } 2>/dev/null && [ "$_rc_caller" = git ] &&
    ! [ "$_rc_git" -ef "/proc/$PPID/exe" ] && { [ -z "$_rc_real" ] || [ "$_rc_name" = git ]; }; then
    _rc_caller=$(readlink "/proc/$PPID/exe" 2>/dev/null) && [ -x "$_rc_caller" ] && _rc_git=$_rc_caller
fi
[ -n "$_rc_git" ] || _rc_git=$_rc_spare_git
# That git may be a wrapper, which must not find us again.
[ "$_rc_name" = git ] && PATH=${_rc_rest#:} && _rc_exec "$_rc_git" "$@"

# Like git, prefer a program in git's own folder (_rc_real) to one on PATH.
[ -n "$_rc_real" ] || _rc_real=$(GIT_EXEC_PATH='' PATH=${_rc_rest#:} "$_rc_git" --exec-path)
[ -x "$_rc_real/$_rc_name" ] && _rc_program=$_rc_real/$_rc_name
if [ -z "$_rc_program" ]; then
    echo "git: '${_rc_name#git-}' is not a git command. See 'git --help'." >&2
    exit 1
fi
case $_rc_name in git-remote-http | git-remote-https) ;; *) _rc_exec "$_rc_program" "$@" ;; esac

GIT_EXEC_PATH=$_rc_real PATH=$_rc_real$_rc_rest
export GIT_EXEC_PATH PATH
# These settings mark a fetch by refcache itself, of any version, which already holds the mirror's lock.
case $GIT_CONFIG_PARAMETERS in *"'fetch.unpackLimit=1'"*"'index.sparse=false'"*)
    _rc_exec "$_rc_program" "$@" ;;
esac
# `setup --undo` deletes refcache-on.
[ -e "$_rc_here/refcache-on" ] || _rc_exec "$_rc_program" "$@"
# git.sh sets this for a command that gains nothing in a repository that already has its files.
[ -n "$REFCACHE_ONLY_NEW" ] && [ -e "$GIT_DIR/index" ] && _rc_exec "$_rc_program" "$@"
# The relay tells HTTP from SSH by the address. After `http::`, git passes on any text as one.
_rc_url=$2
case $_rc_url in http://* | https://*) _rc_try_relay "$@" ;; esac
_rc_exec "$_rc_program" "$@"
