"""Results on stdout, as JSON or as text."""

from __future__ import annotations

import json
import os
import sys
import time
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from refcache.base.text import printable
from refcache.base.units import MINUTE, format_ago, format_time


def print_json(value: object) -> None:
    """Print JSON.

    An array gets one line for each element, since `indent` would make the json module much slower.
    """
    if isinstance(value, list) and value:
        encode = json.JSONEncoder(default=str, check_circular=False).encode
        print("[\n" + ",\n".join(map(encode, value)) + "\n]")
    else:
        print(json.dumps(value, default=str))


def json_time(moment: float | None) -> str | None:
    return None if moment is None else format_time(moment)


def print_line(text: str = "") -> None:
    print(printable(text))


def print_path(path: os.PathLike[str]) -> None:
    """Print a path: its exact bytes for a script, and with control characters escaped for a terminal."""
    sys.stdout.buffer.write(os.fsencode(printable(str(path)) if sys.stdout.isatty() else path) + b"\n")


def print_table(rows: Sequence[Sequence[str]], right: Collection[int] = (), indent: str = "") -> None:
    widths = [max(map(len, column)) for column in zip(*rows)]
    cells = [f"{{:{'>' if index in right else '<'}{width}}}" for index, width in enumerate(widths)]
    line = (indent + "  ".join(cells)).format
    if rows:
        print("\n".join(printable(line(*row).rstrip()) for row in rows))


def note_if_absent(cache: os.PathLike[str], otherwise: str) -> None:
    """Say why there is nothing to show."""
    from refcache.store.layout import no_cache_at

    note(otherwise if os.path.exists(cache) else str(no_cache_at(Path(cache))))


def note(text: str) -> None:
    """Print a line on stderr."""
    print(printable(text), file=sys.stderr)


def note_age_of_sizes(times: Iterable[float], command: str = "disk") -> None:
    """Say so if the sizes shown are over a minute old.

    `times` are when each was measured, or 0 if it is always current.
    """
    now = time.time()
    if (oldest := min(filter(None, times), default=now)) < now - MINUTE:
        sys.stdout.flush()
        age = format_ago(oldest, now)
        note(f"The oldest size here was measured {age}. To measure again: refcache {command} --measure")


def agrees(question: str) -> bool:
    """Ask a yes-or-no question. With no terminal, the answer is no."""
    if not (sys.stdin and sys.stdin.isatty()):
        return False
    print(f"{question}? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")
