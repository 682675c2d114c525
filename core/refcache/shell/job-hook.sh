# shellcheck shell=sh
# GitHub's runner runs this before or after each job, and fails the job if it fails.
# So only the admin's own hook decides its exit status.

# "start" or "end".
_rc_stage='@stage@'
# `setup --undo` deletes this file.
_rc_switch='@switch@'
_rc_python='@python@'
_rc_code='@code@'
_rc_cache='@cache@'
_rc_runner='@runner@'
# Not empty if git in job containers uses the cache.
_rc_containers='@containers@'
# The hook that the admin had before `setup`, if any.
_rc_their_hook='@their_hook@'
# The hook in the runner's own environment. A later `setup` reads this line while the runner is stopped.
_rc_inherited_hook='@inherited_hook@'

_rc_run_ours() {
    [ -e "$_rc_switch" ] && [ -n "$GITHUB_WORKSPACE" ] || return 0
    # Container hooks, as for Kubernetes, replace the runner's mounts and its way to run a step.
    if [ -n "$_rc_containers" ] && [ -z "$ACTIONS_RUNNER_CONTAINER_HOOKS" ] &&
        [ -n "$RUNNER_TEMP" ] && [ -n "$GITHUB_PATH" ]; then
        set -- --containers "$RUNNER_TEMP/refcache" --github-path "$GITHUB_PATH"
    fi
    "$_rc_python" -I -S -c "$_rc_code" job "$_rc_stage" "$GITHUB_WORKSPACE" --cache-dir "$_rc_cache" "$@" \
        </dev/null || true
}

# The runner chooses a hook's program by the end of its name. Unlike a step's bash, a hook's has no pipefail.
_rc_run_theirs() {
    case $_rc_their_hook in
    '') ;;
    *.ps1) pwsh -command ". '$_rc_their_hook'" ;;
    *.js)
        # The last match is the newest.
        for _rc_node in "$_rc_runner"/externals/node[0-9][0-9]/bin/node; do :; done
        "$_rc_node" "$_rc_their_hook" ;;
    *) if command -v bash >/dev/null; then bash -e "$_rc_their_hook"; else sh -e "$_rc_their_hook"; fi ;;
    esac
}

# In this order, the workspace is also leased while the admin's hook runs.
_rc_status=0
[ "$_rc_stage" != start ] || _rc_run_ours
_rc_run_theirs || _rc_status=$?
[ "$_rc_stage" != end ] || _rc_run_ours
exit "$_rc_status"
