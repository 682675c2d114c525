# shellcheck shell=sh
# Stands in for one of git's shell libraries, such as git-sh-setup, and loads the real one.

_rc_library='@name@'

# shellcheck source=/dev/null
. "${REFCACHE_GIT_EXEC_PATH:-$(GIT_EXEC_PATH='' git --exec-path)}/$_rc_library"
