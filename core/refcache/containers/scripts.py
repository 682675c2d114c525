"""The container's side. It needs only sh, cat and sleep, and finds everything from where it is mounted."""

from __future__ import annotations

from pathlib import Path

from refcache.containers.greeting import GREETING, LONGEST_URL
from refcache.containers.slots import CLAIMS, PIPES
from refcache.intercept import shim
from refcache.intercept.shells import ANY_SHELL

# sh can't read with a timeout. So all news comes as lines on one pipe: the relay's `alive`, a `tick` for
# each second, and the end of each child. Every child is waited for, since a job container has no init.
_RELAY = r"""_rc_claim() {{
    set -C
    for _rc_slot in "$_rc_here"/{pipes}/*.news; do
        [ -p "$_rc_slot" ] && true >"$_rc_here/{claims}/${{_rc_slot##*/}}" && set +C && return
    done
    return 1
}}
_rc_connect() {{
    # Opening a pipe both ways first means that no open waits for the relay.
    exec 7<>"$_rc_slot" 8>"$_rc_slot"
    _rc_slot=${{_rc_slot%.news}}
    exec 9<>"$_rc_slot.from-git" 3>"$_rc_slot.from-git" 9<>"$_rc_slot.to-git" 4<"$_rc_slot.to-git"
    exec 9<>"$_rc_slot.to-helper" 5<"$_rc_slot.to-helper" 9<>"$_rc_slot.from-helper" 6>"$_rc_slot.from-helper"
    exec 9<&0
    # The login stays here.
    _rc_path=${{1#*://}}
    _rc_host=${{_rc_path%%/*}}
    (printf '%s\n' "{greeting}${{1%%://*}}://${{_rc_host##*@}}${{_rc_path#"$_rc_host"}}" >&3)
}}
_rc_child() {{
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
}}
_rc_place() {{
    # With these, indexing does more than make the index, or objects belong elsewhere.
    [ -z "$GIT_OBJECT_DIRECTORY$GIT_COMMON_DIR$GIT_QUARANTINE_PATH" ] && [ -n "$GIT_DIR" ] || return
    git config --get-regexp '\.(fsckobjects|promisor|sharedrepository|partialclone|compatobjectformat)$'
    [ $? = 1 ] || return
    _rc_pack=$GIT_DIR/objects/pack/$1 _rc_copy=$GIT_DIR/objects/pack/tmp_pack_$1
    # In git's order: a pack counts once its index is there.
    for _rc_part in pack idx; do
        [ -e "$_rc_pack.$_rc_part" ] && continue
        dd if="$_rc_slot.$_rc_part" of="$_rc_copy" bs=1048576 conv=fsync && chmod a-w "$_rc_copy" &&
            mv "$_rc_copy" "$_rc_pack.$_rc_part" || {{ rm -f "$_rc_copy"; return 1; }}
    done
    git cat-file -e "$2"
}}
_rc_finish() {{
    exec 7>&- 2>/dev/null
    kill $_rc_ticking $_rc_hearing $_rc_sending $_rc_helping
    wait
    exit $_rc_status
}}
_rc_relay() {{
    case $2 in *[?#]* | '') exit 1 ;; esac
    [ ${{#2}} -le {longest_url} ] || exit 1
    {{ command -v cat && command -v sleep && _rc_claim; }} >/dev/null 2>&1 || exit 1
    _rc_connect "$2" 2>/dev/null || exit 1
    _rc_child tick sleep 1 >/dev/null 2>&1 &
    _rc_ticking=$! _rc_status=1 _rc_silent=0
    while read -r _rc_news _rc_code <&7 && [ "$_rc_news" != alive ]; do
        [ "$_rc_news" = tick ] && [ $((_rc_silent += 1)) -lt {answer_seconds} ] || _rc_finish
    done

    # From here on git has spoken, and there is no way back.
    _rc_status=128 _rc_silent=0 _rc_limit={silent_seconds} _rc_ended=
    trap _rc_finish EXIT
    _rc_child heard cat <&9 >&3 2>/dev/null &
    _rc_hearing=$!
    _rc_child sent cat <&4 2>/dev/null &
    _rc_sending=$!
    _rc_child ended _rc_exec "$_rc_program" "$@" <&5 >&6 &
    _rc_helping=$!
    exec 3>&- 4>&- 5>&- 6>&- 9>&-
    trap exit HUP INT TERM
    while [ -n "$_rc_sending$_rc_helping" ]; do
        read -r _rc_news _rc_code <&7
        case $_rc_news in
        alive) [ -z "$_rc_sending" ] || _rc_silent=0 ;;
        offer) {{ _rc_place $_rc_code >&2 && echo placed; }} 2>/dev/null </dev/null 1<>"$_rc_slot.reply" ;;
        heard) _rc_hearing= ;;
        sent) _rc_sending= _rc_silent=0 _rc_limit={closing_seconds} ;;
        ended) _rc_helping= _rc_ended=$_rc_code ;;
        tick) [ $((_rc_silent += 1)) -lt $_rc_limit ] ||
            {{ echo "error: refcache's relay on the host has stopped answering" >&2; exit; }} ;;
        esac
    done
    [ "$_rc_ended" = 0 ] && _rc_status=0
}}
(_rc_relay "$@")
_rc_status=$?
[ $_rc_status = 0 ] || [ $_rc_status -ge 128 ] && exit $_rc_status"""


def write_scripts(folder: Path) -> None:
    relay = _RELAY.format(
        pipes=PIPES,
        claims=CLAIMS,
        greeting=GREETING.decode(),
        longest_url=LONGEST_URL,
        answer_seconds=2,
        silent_seconds=30,
        closing_seconds=5,
    )
    shim.write_folder(folder, ANY_SHELL, relay, Path("/bin/git"))
