"""The stderr of one git process: passed on as progress and messages, and kept in case git fails."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable

from refcache.base.events import Level, Progress, Work
from refcache.base.urls import redact
from refcache.git.http_trace import HttpTrace

_PROGRESS_LINE = (
    r"(?:remote: )?([A-Z][A-Za-z -]{2,40}): +(?:([0-9]{1,3})% \([0-9]+/[0-9]+\)|[0-9]+(?=,|$))(.*)"
)
_AMOUNT = r"([0-9]{1,15}(?:\.[0-9]{1,3})?) (bytes?|[KMGT]?i?B)"


class Transcript:
    def __init__(
        self,
        url: str,
        work: Work,
        secrets: tuple[str, ...],
        on_packet: Callable[[str], None] | None,
        http_trace: HttpTrace | None,
    ) -> None:
        self._http_trace = http_trace
        self._on_packet = on_packet
        self._url = url
        self._work = work
        self._secrets = secrets
        self.lines: deque[str] = deque(maxlen=200)
        self.progress: Progress | None = None

    def hear(self, line: str) -> None:
        if self._on_packet and line.startswith("packet: "):
            self._on_packet(line)
            return
        if self._http_trace and self._http_trace.hear(line):
            return
        for secret in self._secrets:
            line = line.replace(secret, "***")
        if progress := parse_progress(self._url, line):
            self.progress = progress
            self._work.emit(progress)
        if progress and not re.search("fatal: |error: ", line):
            return
        # Skip the line that git prints for each ref. Thousands of those would push an error out of `lines`.
        if (line := redact(line).strip()) and not line.startswith(
            ("Cloning into", "* [new ", "From ", "remote: Total")
        ):
            self.lines.append(line[line.find("error: ") :] if progress and "error: " in line else line)
            self._work.say(Level.OUTPUT, line, self._url)

    def repeat_progress(self) -> None:
        """Repeat the progress, so that whoever waits for our lock sees that a silent git is working."""
        self._work.emit(self.progress or Progress(self._url, "Waiting for the remote"))


def parse_progress(url: str, line: str) -> Progress | None:
    """Read a line of git or git-lfs, such as `Receiving objects: 62% (620/1000), 4 MiB | 1 MiB/s`."""
    match = re.fullmatch(_PROGRESS_LINE, line.strip())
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
