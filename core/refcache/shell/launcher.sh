#!/usr/bin/./env -S _rs=${LC_ALL},${SHELLOPTS},${LD_LIBRARY_PATH} LC_ALL=C LD_LIBRARY_PATH= '@bash@' -pc '[ -r "$0" ]&&. "$0";shift;LC_ALL=${_rs%%,*} LD_LIBRARY_PATH=${_rs#*,*,} exec git "$@"'
# shellcheck shell=bash
# Runs one of our scripts in bash. They name this file on their `#!` line, because every program that reads such
# a line understands a plain path. $1 is the script, and the rest are its arguments.
#
# About the first line:
# - env hides three variables from bash and saves them in _rs. bash would warn of an LC_ALL that isn't installed,
#   warn of another libtinfo on LD_LIBRARY_PATH, and change SHELLOPTS.
# - With -p, bash reads no BASH_ENV, and takes no functions or options from the job.
# - pre-commit reads this line too. So it still works when it is split into words, and env's path has a "/./",
#   because pre-commit drops a plain `/usr/bin/env -S`.
# - If this file can't be read, the next git runs. setpriv finds a program as root, and then runs it as a user
#   who may not be able to read it.

# shellcheck disable=SC2154 # The first line sets _rs.
_rc_locale=${_rs%%,*} _rc_shellopts=${_rs#*,} _rc_libraries=${_rs#*,*,}
_rc_shellopts=${_rc_shellopts%%,*}
unset _rs
if [ -n "$_rc_locale" ]; then { LC_ALL=$_rc_locale; } 2>/dev/null; else export -n LC_ALL; fi
if [ -n "$_rc_libraries" ]; then LD_LIBRARY_PATH=$_rc_libraries; else export -n LD_LIBRARY_PATH; fi
_rc_script=$1
shift
# shellcheck source=/dev/null
. "$_rc_script"
exit
