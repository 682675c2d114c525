# shellcheck shell=sh disable=SC2154 # dispatch.sh sets _rc_here, _rc_program and _rc_url.
# Hands a fetch in a container to the relay on the host, through named pipes in a mounted folder.
# It needs only sh, cat and sleep.
#
# sh can't read with a timeout. So all news comes as lines on one pipe: the relay's `alive`, a `tick` for each
# second, and the end of each child. Every child is waited for, because a job container has no init.

# The folders of the pipes, and of the claims on them.
_rc_pipes='@pipes@'
_rc_claims='@claims@'
_rc_greeting='@greeting@'
_rc_longest_url='@longest_url@'
# How long the host may take to answer, be silent during a fetch, and take to end after its last byte.
_rc_answer_seconds=2
_rc_silent_seconds=30
_rc_closing_seconds=5

# Takes a free slot, which is a set of pipes, and sets _rc_slot. With `set -C`, only one claim can succeed.
# The claim has the job's name in it, for the history.
_rc_claim() {
    set -C
    for _rc_slot in "$_rc_here"/"$_rc_pipes"/*.news; do
        [ -p "$_rc_slot" ] && printf %s "$REFCACHE_JOB" >"$_rc_here/$_rc_claims/${_rc_slot##*/}" &&
            set +C && return
    done
    return 1
}

# Opens the slot's pipes, and tells the host the URL in $1. The descriptors are:
#   3 from git   4 to git   5 to the helper   6 from the helper   7 read news   8 write news   9 git's own input
# shellcheck disable=SC2094 # These are pipes.
_rc_connect() {
    # Opening a pipe both ways first means that no open waits for the relay.
    exec 7<>"$_rc_slot" 8>"$_rc_slot"
    _rc_slot=${_rc_slot%.news}
    exec 9<>"$_rc_slot.from-git" 3>"$_rc_slot.from-git" 9<>"$_rc_slot.to-git" 4<"$_rc_slot.to-git"
    exec 9<>"$_rc_slot.to-helper" 5<"$_rc_slot.to-helper" 9<>"$_rc_slot.from-helper" 6>"$_rc_slot.from-helper"
    exec 9<&0
    case $1 in http://* | https://*)
        # The login stays here.
        _rc_path=${1#*://}
        _rc_host=${_rc_path%%/*}
        set -- "${1%%://*}://${_rc_host##*@}${_rc_path#"$_rc_host"}" ;;
    esac
    (printf '%s\n' "$_rc_greeting$1" >&3)
}

# Runs a command, and reports its end as the news in $1. A `tick` is repeated. SIGTERM ends the command too.
_rc_child() {
    _rc_sibling=$!
    trap '[ "$!" = "$_rc_sibling" ] || kill -9 $!; wait; exit' TERM
    exec 3<&0 4>&- 5>&- 6>&- 7>&- 9>&2 2>/dev/null
    _rc_news=$1
    shift
    while :; do
        "$@" <&3 2>&9 3>&- 8>&- 9>&- &
        wait $!
        echo "$_rc_news $?" >&8 && [ "$_rc_news" = tick ] || exit
    done
}

# Copies the pack named $1, which the host offers with its index, into the repository. It must hold the object $2.
_rc_place() {
    # With these, indexing does more than make the index, or objects belong elsewhere.
    [ -z "$GIT_OBJECT_DIRECTORY$GIT_COMMON_DIR$GIT_QUARANTINE_PATH" ] && [ -n "$GIT_DIR" ] || return
    git config --get-regexp '\.(fsckobjects|promisor|sharedrepository|partialclone|compatobjectformat)$'
    [ $? = 1 ] || return
    _rc_pack=$GIT_DIR/objects/pack/$1 _rc_copy=$GIT_DIR/objects/pack/tmp_pack_$1
    # In git's order: a pack counts once its index is there.
    for _rc_part in pack idx; do
        [ -e "$_rc_pack.$_rc_part" ] && continue
        dd if="$_rc_slot.$_rc_part" of="$_rc_copy" bs=1048576 conv=fsync && chmod a-w "$_rc_copy" &&
            mv "$_rc_copy" "$_rc_pack.$_rc_part" && continue
        rm -f "$_rc_copy"
        return 1
    done
    git cat-file -e "$2"
}

# Copies from git's trace what tells an outage from a refusal. The values of headers may be secrets, and stay here.
_rc_filter_trace() {
    _rc_count=0
    while IFS= read -r _rc_line; do
        case $_rc_line in
        *'<= Recv header: HTTP/'* | *'<= Recv header: '[Cc]ontent-[Tt]ype:*) ;;
        *'=> Send header: '*) _rc_line=${_rc_line#*header: } && _rc_line="=> Send header: ${_rc_line%%:*}:" ;;
        *' header: '* | *[[@]* | *user* | *cookie* | *://*) continue ;;
        *'== Info: '*) ;;
        *) continue ;;
        esac
        # The host reads these only after a failure, and a full pipe would stop the helper.
        [ $((_rc_count += ${#_rc_line} + 1)) -gt 60000 ] || printf '%s\n' "$_rc_line"
    done
}

_rc_run_helper() {
    if [ -n "$_rc_tracing" ] && [ -p "$_rc_slot.raw-trace" ]; then
        exec 3<>"$_rc_slot.raw-trace"
        export GIT_TRACE_CURL=3 GIT_TRACE_CURL_NO_DATA=1
    fi
    _rc_exec "$_rc_program" "$@"
}

# Ends every child, and exits with _rc_status.
_rc_finish() {
    exec 7>&- 2>/dev/null
    # shellcheck disable=SC2086 # Those that have ended are empty.
    kill $_rc_ticking $_rc_hearing $_rc_sending $_rc_helping $_rc_tracing
    wait
    exit "$_rc_status"
}

# Runs in a subshell, with the helper's arguments. Exits with 1 if git has not been read yet, so that the real
# helper can still take over. Otherwise it exits with 0, or with 128 or more.
_rc_relay() {
    case $_rc_url in *[?#]* | '') exit 1 ;; esac
    [ ${#_rc_url} -le "$_rc_longest_url" ] || exit 1
    { command -v cat && command -v sleep && _rc_claim; } >/dev/null 2>&1 || exit 1
    _rc_connect "$_rc_url" 2>/dev/null || exit 1
    _rc_child tick sleep 1 >/dev/null 2>&1 &
    _rc_ticking=$! _rc_status=1 _rc_silent=0
    while read -r _rc_news _rc_code <&7 && [ "$_rc_news" != alive ]; do
        [ "$_rc_news" = tick ] && [ $((_rc_silent += 1)) -lt "$_rc_answer_seconds" ] || _rc_finish
    done

    # From here on git has spoken, and there is no way back.
    _rc_status=128 _rc_silent=0 _rc_limit=$_rc_silent_seconds _rc_ended='' _rc_dismissed=''
    trap _rc_finish EXIT
    _rc_child heard cat <&9 >&3 2>/dev/null &
    _rc_hearing=$!
    _rc_child sent cat <&4 2>/dev/null &
    _rc_sending=$!
    # The host asks for the trace when `stale-if-error` covers this repository.
    if [ "$_rc_code" = trace ] && [ -z "$GIT_TRACE_CURL$GIT_CURL_VERBOSE" ]; then
        _rc_child traced _rc_filter_trace <>"$_rc_slot.raw-trace" 1<>"$_rc_slot.trace" &
        _rc_tracing=$!
    fi 2>/dev/null
    _rc_child ended _rc_run_helper "$@" <&5 >&6 &
    _rc_helping=$!
    exec 3>&- 4>&- 5>&- 6>&- 9>&-
    trap exit HUP INT TERM
    while [ -n "$_rc_sending$_rc_helping" ]; do
        read -r _rc_news _rc_code <&7
        # shellcheck disable=SC2086 # An offer has two words.
        case $_rc_news in
        alive) [ -z "$_rc_sending" ] || _rc_silent=0 ;;
        offer) { _rc_place $_rc_code >&2 && echo placed; } 2>/dev/null </dev/null 1<>"$_rc_slot.reply" ;;
        dismissed)
            # The cache answers in the server's place, so the helper's failure is not git's.
            [ -z "$_rc_helping" ] || kill "$_rc_helping" 2>/dev/null
            _rc_helping='' _rc_dismissed=1 ;;
        say) printf '%s\n' "$_rc_code" >&2 ;;
        heard) _rc_hearing= ;;
        sent) _rc_sending='' _rc_silent=0 _rc_limit=$_rc_closing_seconds ;;
        ended) _rc_helping='' _rc_ended=$_rc_code ;;
        tick) [ $((_rc_silent += 1)) -lt "$_rc_limit" ] ||
            { echo "error: refcache's relay on the host has stopped answering" >&2; exit; } ;;
        esac
    done
    if [ "$_rc_ended" = 0 ] || [ -n "$_rc_dismissed" ]; then
        _rc_status=0
    fi
}

_rc_try_relay() {
    (_rc_relay "$@")
    _rc_status=$?
    if [ "$_rc_status" = 0 ] || [ "$_rc_status" -ge 128 ]; then
        exit "$_rc_status"
    fi
}
