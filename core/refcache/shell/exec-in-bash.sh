# shellcheck shell=bash
# Defines _rc_exec for bash, which passes every variable on. Only SHELLOPTS, which launcher.sh may have hidden,
# has to be put back. bash doesn't let a script set it.

_rc_exec() {
    # env would take a program whose path has a "=" for one more variable.
    case $1 in *=*) exec "$@" ;; esac
    # shellcheck disable=SC2154 # launcher.sh sets it.
    exec ${_rc_shellopts:+/usr/bin/env "SHELLOPTS=$_rc_shellopts"} "$@"
}
