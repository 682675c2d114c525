"""How our scripts start, so that the program behind them gets the job's whole environment.

dash and busybox drop variables whose names they can't use, such as `INPUT_GITHUB-TOKEN`.
bash passes them on.
Each preamble defines `_rc_exec`. The scripts' variables have such a prefix, to keep clear of the job's.
"""

from __future__ import annotations

import os
import sys
from pathlib import Path

# With -p, bash reads no BASH_ENV and takes no functions or options from the job.
_BASH = """#!{bash} -p
_rc_exec() {{ exec "$@"; }}
"""
# bash would warn of an LC_ALL that isn't installed, and change SHELLOPTS. So env hides both from it.
# setpriv finds a program as root, and then runs it as a user who may not be able to read it.
# Older kernels read only 127 bytes of the first line.
_BASH_BEHIND_ENV = """#!/usr/bin/env -S _rl=${{LC_ALL}} _ro=${{SHELLOPTS}} LC_ALL=C {bash} -pc \
'[ -r "$0" ]&&. "$0";LC_ALL=$_rl exec git "$@"'
export -n _rl _ro
if [ -n "$_rl" ]; then {{ LC_ALL=$_rl; }} 2>/dev/null; else export -n LC_ALL; fi
_rc_exec() {{ exec ${{_ro:+/usr/bin/env "SHELLOPTS=$_ro"}} "$@"; }}
"""
# For a system that we can't look at. Linux still has what the shell dropped. Busybox's sed knows no -z.
ANY_SHELL = r"""#!/bin/sh
_rc_exec() {
    _rc_break='
' _rc_dropped=
    [ -n "$BASH_VERSION" ] || _rc_dropped=$({
        export LC_ALL=C
        tr '\0\n' '\n\1' </proc/$$/environ | sed -n "/^[A-Za-z_][A-Za-z0-9_]*=/d
            s/'/'\\\\''/g; s/\x01/'\"\$_rc_break\"'/g; s/.*=.*/'&' \\\\/p"
    } 2>/dev/null)
    eval "exec ${_rc_dropped:+/usr/bin/env -- $_rc_dropped$_rc_break}" '"$@"'
}
""".replace(r"\x01", "\x01")


def best_shell() -> str:
    """For this machine. Only the system's own bash is sure to be there for every user, and next year."""
    bash = next((path for path in ("/bin/bash", "/usr/bin/bash") if os.access(path, os.X_OK)), None)
    if not bash:
        return ANY_SHELL
    return (_BASH_BEHIND_ENV if _env_splits_its_argument() else _BASH).format(bash=bash)


def _env_splits_its_argument() -> bool:
    """GNU's does since 8.30."""
    import subprocess

    if sys.platform != "linux" or not os.access("/usr/bin/env", os.X_OK):
        return False
    probe = ["/usr/bin/env", "-S A=${B} C=${UNSET} /usr/bin/env"]
    return b"A=1\n" in subprocess.run(probe, env={"B": "1"}, capture_output=True, check=False).stdout


def python_words(module: str, call: str) -> list[str]:
    """The words that make a call in one of our modules, without any installed package."""
    root = str(Path(__file__).parents[2])
    code = f"import sys; sys.path.append({root!r}); import {module} as m; {call}"
    return [sys.executable, "-I", "-S", "-c", code]
