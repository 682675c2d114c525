# shellcheck shell=sh
# Defines _rc_exec for a shell that we know nothing about, such as a container's.
#
# dash and busybox drop variables whose names they can't use, such as INPUT_GITHUB-TOKEN. Linux still has them
# in /proc, so env can put them back. Without env, tr, sed or /proc, the program runs without those variables.

# The byte 1. It stands for a line break inside a value, because busybox's sed has no -z.
_rc_mark='@mark@'

_rc_exec() {
    _rc_break='
' _rc_dropped=
    # env would take a program whose path has a "=" for one more variable.
    case $1 in *=*) exec "$@" ;; esac
    [ -z "$BASH_VERSION" ] || exec "$@"
    for _rc_env in /usr/bin/env /bin/env ''; do
        [ -x "$_rc_env" ] && break
    done
    [ -n "$_rc_env" ] || exec "$@"
    # Prints each dropped variable as a quoted word, on a line that ends with a backslash.
    _rc_dropped=$({
        export LC_ALL=C
        tr '\0\n' '\n\1' </proc/$$/environ | sed -n "/^[A-Za-z_][A-Za-z0-9_]*=/d
            s/'/'\\\\''/g; s/$_rc_mark/'\"\$_rc_break\"'/g; s/.*=.*/'&' \\\\/p"
    } 2>/dev/null)
    eval "exec ${_rc_dropped:+$_rc_env -- $_rc_dropped$_rc_break}" '"$@"'
}
