# shellcheck shell=sh disable=SC2154 # dispatch.sh or git-lfs.sh sets _rc_here and _rc_program.
# Hands a fetch to the relay, which is a Python program on this machine. git-lfs.sh starts its wrapper in the same way.

_rc_python='@python@'
_rc_code='@code@'
_rc_cache='@cache@'

# The relay sends SIGURG once it has started. Until then it has read nothing from git, so if it fails, the real
# helper can take its place. After that, the real helper would wait for words that git has already said.
_rc_try_relay() {
    _rc_began=
    trap _rc_began=1 URG
    # A Python that can't start must not print into the job's log. The relay gets the real stderr as 9.
    { (_rc_exec "$_rc_python" -I -S -c "$_rc_code" "$_rc_cache" "$_rc_here" "$_rc_program" "$@"); } 9>&2 2>/dev/null
    _rc_status=$?
    [ -n "$_rc_began" ] || return 0
    # 255 is ssh's own status, when it can't connect or log in.
    [ "$_rc_status" -gt 128 ] && [ "$_rc_status" != 255 ] && echo "error: refcache's relay was killed" >&2
    exit "$_rc_status"
}
