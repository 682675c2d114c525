"""Git's progress lines, read into events."""

from __future__ import annotations

import re

from refcache.base.events import Progress

_LINE = r"(?:remote: )?([A-Z][A-Za-z -]{2,40}): +(?:([0-9]{1,3})% \([0-9]+/[0-9]+\)|[0-9]+(?=,|$))(.*)"
_AMOUNT = r"([0-9]{1,15}(?:\.[0-9]{1,3})?) (bytes?|[KMGT]?i?B)"


def parse_progress(url: str, line: str) -> Progress | None:
    """`Receiving objects:  62% (620/1000), 48.10 MiB | 11.20 MiB/s` and its kin, git-lfs's included."""
    match = re.fullmatch(_LINE, line.strip())
    if not match:
        return None
    phase, percent, rest = match.groups()
    transfer = re.match(rf", {_AMOUNT} \| {_AMOUNT}/s", rest)
    return Progress(
        url,
        phase,
        min(int(percent), 100) if percent else None,
        _bytes(transfer[1], transfer[2]) if transfer else None,
        _bytes(transfer[3], transfer[4]) if transfer else None,
    )


def _bytes(number: str, unit: str) -> int:
    power = "KMGT".find(unit[0]) + 1
    return int(float(number) * (1024 if "i" in unit else 1000) ** power)
