"""A container's only message of its own: one line that names the repository. Git's words follow it."""

from __future__ import annotations

import os
import re
import select
import time

GREETING = b"refcache 1 "
LONGEST_URL = 2000
_ADDRESS_START = rb"https?://|ssh://|[\w.@+-]+:(?![:/])"  # the last is scp's form, as in git@host:path
_LINE = re.compile(rb"%s((?:%s)[!-~]{1,%d})\n" % (GREETING, _ADDRESS_START, LONGEST_URL))
_LONGEST_LINE = len(GREETING) + LONGEST_URL + 1


def parse_greeting(line: bytes) -> str | None:
    """The address, which is only ever a name: the host never connects to it."""
    found = _LINE.fullmatch(line) if len(line) <= _LONGEST_LINE else None
    return found[1].decode() if found else None


def read_greeting(descriptor: int, seconds: float) -> str | None:
    """None if it is late, too long or garbled."""
    deadline, line, poll = time.monotonic() + seconds, b"", select.poll()
    poll.register(descriptor, select.POLLIN)
    while b"\n" not in line and len(line) <= _LONGEST_LINE:
        left = deadline - time.monotonic()
        try:
            if left <= 0 or not poll.poll(left * 1000) or not (chunk := os.read(descriptor, _LONGEST_LINE)):
                return None
        except BlockingIOError:  # the container can read its own pipe
            continue
        line += chunk
    return parse_greeting(line)
