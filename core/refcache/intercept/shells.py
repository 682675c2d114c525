"""Makes the scripts that we install, from the files in `refcache/shell`.

A script is a `#!` line and one or more of those files. Each file starts with a header of lines such as
`_rc_cache='@cache@'`, where `render` fills in the values. The prefix keeps our names apart from the job's.
"""

from __future__ import annotations

import os
import re
import shlex
import sys
from pathlib import Path

from refcache.base.system.files import read_small, replace_file, unique_name
from refcache.base.urls import digest

LAUNCHER = "refcache-shell"
_SOURCES = Path(__file__).parents[1] / "shell"
_SIGNATURE = "# Written by refcache."
# A path that any reader of a `#!` line takes for one word, and that fits the 127 bytes that old kernels read.
_PLAIN_PATH = r"/[A-Za-z0-9_/.+@-]{1,120}"


def render(source: str | Path, **values: object) -> str:
    """A file's code, with its values quoted for the shell."""
    return re.sub(r"'@(\w+)@'", lambda found: shlex.quote(str(values[found[1]])), _code_of(_SOURCES / source))


def _code_of(source: Path) -> str:
    """Without comments and empty lines, which a shell would read again for each git command."""
    lines = source.read_text("utf-8").splitlines(keepends=True)
    return "".join(line for line in lines if line.strip() and not line.lstrip().startswith(("# ", "#\n")))


def value_in(script: Path, name: str) -> str | None:
    """The value that `render` gave an installed script. None if its header has no such line."""
    _, found, rest = os.fsdecode(read_small(script)).partition(f"\n_rc_{name}=")
    words = shlex.shlex(rest, posix=True)
    words.whitespace_split, words.commenters = True, ""
    try:
        return words.get_token() if found else None
    except ValueError:
        return None


def first_lines(interpreter: object) -> str:
    return f"#!{interpreter}\n{_SIGNATURE} {_edition()}\n"


def _edition() -> str:
    """Changes whenever the code of any script does."""
    return f"Edition {digest(''.join(map(_code_of, sorted(_SOURCES.glob('*.sh')))), 8)}."


def is_ours(script: Path) -> bool:
    return _SIGNATURE.encode() in read_small(script)


def is_current(script: Path) -> bool:
    return _edition().encode() in read_small(script)


def any_shell() -> str:
    """The start of a script for a system that we can't look at. It defines `_rc_exec`."""
    return first_lines("/bin/sh") + render("exec-in-any-shell.sh", mark="\x01")


def best_shell(folder: Path) -> str:
    """The start of a script for this machine. It may need a launcher, which this writes into `folder`.

    bash is best, because it passes on variables with names such as `INPUT_GITHUB-TOKEN`.
    """
    # Only the system's own bash is sure to be there for every user, and next year.
    bash = next((path for path in ("/bin/bash", "/usr/bin/bash") if os.access(path, os.X_OK)), None)
    if not bash:
        return any_shell()
    launcher, in_bash = folder / LAUNCHER, render("exec-in-bash.sh")
    if sys.platform == "linux" and re.fullmatch(_PLAIN_PATH, str(launcher)):
        folder.mkdir(parents=True, exist_ok=True)
        replace_file(launcher, render("launcher.sh", bash=bash).encode(), 0o755)
        start = first_lines(launcher) + in_bash
        if _works(start, folder):
            return start
    # Without the launcher, bash may print warnings. So it is used only where there is no other shell.
    return first_lines(f"{bash} -p") + in_bash if os.path.samefile(bash, "/bin/sh") else any_shell()


def _works(start: str, folder: Path) -> bool:
    """Test whether a script that starts this way runs.

    The launcher needs GNU env 8.30, and a kernel that reads its whole first line, as Linux 5.1 does.
    """
    import subprocess

    probe = folder / f".tmp-{unique_name()}"
    replace_file(probe, f'{start}echo "$1 $LD_LIBRARY_PATH"'.encode(), 0o755)
    try:
        # Root may be acting for the runner's user, whose jobs can write here. So drop root's ids for good.
        done = subprocess.run(
            [probe, "a"],
            env={"LD_LIBRARY_PATH": "/b"},
            user=os.geteuid(),
            group=os.getegid(),
            capture_output=True,
            check=False,
        )
    except OSError:
        return False
    finally:
        probe.unlink()
    return done.stdout == b"a /b\n"


def python_code(module: str, call: str) -> str:
    """For `python -I -S -c`: makes a call in one of our modules, without any installed package."""
    root = str(Path(__file__).parents[2])
    return f"import sys; sys.path.append({root!r}); import {module} as m; {call}"


def python_words(module: str, call: str, *, with_packages: bool = False) -> list[str]:
    return [sys.executable, "-I", *([] if with_packages else ["-S"]), "-c", python_code(module, call)]
