# shellcheck shell=sh
# The `git-lfs` that git finds while it downloads or writes files. It runs the next git-lfs on PATH. For a command
# that may download, it first calls _rc_try_relay from relay-on-host.sh, which returns only if Python can't start.

# The folder of dispatch.sh.
_rc_here='@here@'

# Find the real git-lfs (_rc_program), and PATH without our folders, so that the gits that it runs skip us.
_rc_list=$PATH: _rc_rest='' _rc_program=''
while [ -n "$_rc_list" ]; do
    _rc_folder=${_rc_list%%:*} _rc_list=${_rc_list#*:}
    case ${_rc_folder%/} in */refcache-git-core | */refcache-git-core/lfs | */refcache-bin) continue ;; esac
    _rc_rest=$_rc_rest:$_rc_folder
    [ -z "$_rc_program" ] && [ -f "$_rc_folder/git-lfs" ] && [ -x "$_rc_folder/git-lfs" ] &&
        _rc_program=$_rc_folder/git-lfs
done
if [ -z "$_rc_program" ]; then
    echo "git: 'lfs' is not a git command. See 'git --help'." >&2
    exit 1
fi
PATH=${_rc_rest#:}

_rc_may_download() {
    # `setup --undo` deletes refcache-on.
    [ -e "$_rc_here/refcache-on" ] || return
    # These settings mark a checkout by refcache itself, which has lent the files already.
    case $GIT_CONFIG_PARAMETERS in *"'fetch.unpackLimit=1'"*"'index.sparse=false'"*) return 1 ;; esac
    case $1 in
    fetch) ;;
    # GitLab runs this in every repository and submodule, and most have no LFS files.
    pull) git grep -qF filter=lfs -- ':/*.gitattributes' </dev/null >/dev/null 2>&1 ;;
    filter-process)
        [ $# = 1 ] || return
        case $GIT_LFS_SKIP_SMUDGE in '' | 0 | false) ;; *) return 1 ;; esac ;;
    *) return 1 ;;
    esac
}
_rc_may_download "$@" && _rc_try_relay "$@"
_rc_exec "$_rc_program" "$@"
