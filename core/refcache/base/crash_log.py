"""The crash log: where refcache's own bugs leave a traceback. Only `errors.explain_fault` writes to it.

A traceback here names files, lines and functions. It has no variables, arguments or environment, and it
leaves out any error message that could quote a value, so that it never holds a secret.
"""

from __future__ import annotations

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from refcache.base.system.files import append_to_log
from refcache.base.text import printable
from refcache.base.units import format_time
from refcache.base.version import __version__

MOST_BYTES = 100_000  # Past this size, the log is renamed to crash.log.1, which replaces the previous one.
_MOST_FRAMES, _MOST_CAUSES = 40, 3
# Python builds the messages of these errors from names in the code, not from values.
_SAFE_TO_QUOTE = (AttributeError, ImportError, NameError, UnboundLocalError, ModuleNotFoundError)


def crash_logs(cache_dir: str | Path | None) -> list[Path]:
    """The cache's log, which everyone who uses the cache can see, and then this user's own."""
    state = os.environ.get("XDG_STATE_HOME", "")
    own = Path(state if os.path.isabs(state) else os.path.expanduser("~/.local/state"), "refcache/crash.log")
    in_cache = [Path(cache_dir, ".refcache/crash.log")] if cache_dir else []
    return [*in_cache, own] if own.is_absolute() else in_cache


def describe_crash(error: BaseException, doing: str) -> str:
    """An entry for the log. This imports nothing, so a forked child may call it."""
    python = sys.version.split()[0]
    lines = [f"{format_time(time.time())} refcache {__version__}, Python {python}, in {doing}"]
    cause: BaseException | None = error
    for _ in range(_MOST_CAUSES):
        if cause is None:
            break
        lines += _traceback(cause)
        cause = cause.__cause__ or cause.__context__
        if cause:
            lines.append("That followed from:")
    return "".join(f"{printable(line)[:300]}\n" for line in lines) + "\n"


def _traceback(error: BaseException) -> list[str]:
    frames, step = [], error.__traceback__
    while step:
        code = step.tb_frame.f_code
        frames.append(f'  File "{code.co_filename}", line {step.tb_lineno}, in {code.co_name}')
        step = step.tb_next
    message = f": {error}" if type(error) in _SAFE_TO_QUOTE else ""
    return [*frames[-_MOST_FRAMES:], type(error).__name__ + message]


def write_crash(entry: str, cache_dir: str | Path | None) -> Path | None:
    """Add an entry to the first log that can be written, and return that log."""
    logs = crash_logs(cache_dir)
    for log in logs:
        with suppress(OSError):
            if log.parent.name != ".refcache":  # Logging a bug must not create a cache directory.
                log.parent.mkdir(parents=True, exist_ok=True)
            if not log.parent.is_symlink():
                append_to_log(log, entry.encode(), MOST_BYTES)
                return log
    return None
