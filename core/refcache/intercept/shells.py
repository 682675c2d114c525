"""How our scripts start, so that the program behind them gets the job's whole environment.

dash and busybox drop variables whose names they can't use, such as `INPUT_GITHUB-TOKEN`.
bash passes them on.
Each preamble defines `_rc_exec`. The scripts' variables have such a prefix, to keep clear of the job's.
"""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path

from refcache.system.files import replace_file, unique_name

# With -p, bash reads no BASH_ENV and takes no functions or options from the job.
_BASH = """#!{bash} -p
_rc_exec() {{ exec "$@"; }}
"""
# Our scripts name this file on their first line: every reader of `#!` understands a plain path.
# env hides three variables from bash, which would warn of an LC_ALL that isn't installed, warn of another
# libtinfo on LD_LIBRARY_PATH, and change SHELLOPTS.
# pre-commit reads the launcher's first line too. So that line means the same when it is split into words, and
# spells env's path with "/./", because pre-commit would drop a plain `/usr/bin/env -S`.
# setpriv finds a program as root, and then runs it as a user who may not be able to read it.
LAUNCHER = "refcache-shell"
_LAUNCHER = """#!/usr/bin/./env -S _rs=${{LC_ALL}},${{SHELLOPTS}},${{LD_LIBRARY_PATH}} LC_ALL=C \
LD_LIBRARY_PATH= {bash} -pc \
'[ -r "$0" ]&&. "$0";shift;LC_ALL=${{_rs%%,*}} LD_LIBRARY_PATH=${{_rs#*,*,}} exec git "$@"'
_rl=${{_rs%%,*}} _ro=${{_rs#*,}} _rd=${{_rs#*,*,}}
_ro=${{_ro%%,*}}
unset _rs
if [ -n "$_rl" ]; then {{ LC_ALL=$_rl; }} 2>/dev/null; else export -n LC_ALL; fi
if [ -n "$_rd" ]; then LD_LIBRARY_PATH=$_rd; else export -n LD_LIBRARY_PATH; fi
_rc_script=$1
shift
. "$_rc_script"
exit
"""
_BEHIND_LAUNCHER = """#!{launcher}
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


def best_shell(folder: Path) -> str:
    """The start of a script for this machine. It may need a launcher, which this writes into `folder`."""
    # Only the system's own bash is sure to be there for every user, and next year.
    bash = next((path for path in ("/bin/bash", "/usr/bin/bash") if os.access(path, os.X_OK)), None)
    if not bash:
        return ANY_SHELL
    launcher = folder / LAUNCHER
    if sys.platform == "linux" and re.fullmatch(r"/[\w/.+@-]{1,120}", str(launcher), re.ASCII):
        folder.mkdir(parents=True, exist_ok=True)
        replace_file(launcher, _LAUNCHER.format(bash=bash).encode(), 0o755)
        start = _BEHIND_LAUNCHER.format(launcher=launcher)
        if _works(start, folder):
            return start
    return _BASH.format(bash=bash) if os.path.samefile(bash, "/bin/sh") else ANY_SHELL


def _works(start: str, folder: Path) -> bool:
    """The launcher needs GNU env 8.30, and a kernel that reads all of its first line, as 5.1 does."""
    import subprocess

    probe = folder / f".tmp-{unique_name()}"
    replace_file(probe, f'{start}echo "$1 $LD_LIBRARY_PATH"'.encode(), 0o755)
    try:
        done = subprocess.run([probe, "a"], env={"LD_LIBRARY_PATH": "/b"}, capture_output=True, check=False)
    except OSError:
        return False
    finally:
        probe.unlink()
    return done.stdout == b"a /b\n"


def python_words(module: str, call: str) -> list[str]:
    """The words that make a call in one of our modules, without any installed package."""
    root = str(Path(__file__).parents[2])
    code = f"import sys; sys.path.append({root!r}); import {module} as m; {call}"
    return [sys.executable, "-I", "-S", "-c", code]
