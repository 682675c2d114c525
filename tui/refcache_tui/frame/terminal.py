"""The terminal under the UI. It may close, send bytes that aren't text, or lack Unicode."""

from __future__ import annotations

import codecs
import os
import re
import select
import sys
from contextlib import suppress
from typing import Any

from rich.cells import cell_len
from textual._xterm_parser import XTermParser
from textual.drivers.linux_driver import LinuxDriver

# An old-style mouse report ends in three raw bytes, and Textual can't use it.
_OLD_MOUSE_REPORT = re.compile(rb"\x1b\[M.{3}", re.DOTALL)
_START_OF_OLD_MOUSE_REPORT = re.compile(rb"\x1b\[M.{0,2}\Z", re.DOTALL)
_LOOKS_LIKE = {
    "#": "█▇■",
    "=": "━▆▅≡",
    "-": "─╸╍▄▃▔",
    "_": "▁▂",
    "%": "▓",
    ":": "▒",
    ".": "░·…",
    "/": "▚",
    "|": "│▌▏▎▍▋▊▉▐",
    "+": "╭╮╰╯┌┐└┘├┤┬┴✓",
    "x": "✗☑",
    "o": "☐○",
    "*": "•●",
    ">": "▶→≥⏎",
    "<": "←≤",
    "^": "▲↑",
    "v": "▼↓",
}
_TO_ASCII = {ord(drawn): plain for plain, characters in _LOOKS_LIKE.items() for drawn in characters}


class _Output:
    """Textual's writing thread dies of any error, and the whole app then waits for it."""

    def __init__(self, descriptor: int, encoding: str) -> None:
        self._descriptor = descriptor
        self._encoding = codecs.lookup(encoding).name
        self._unwritten = bytearray()

    def write(self, text: str) -> None:
        if self._encoding != "utf-8":
            text = re.sub(r"[^\0-\x7f]", self._stand_in, text.translate(_TO_ASCII))
        self._unwritten += text.encode(self._encoding, "replace")

    def _stand_in(self, found: re.Match[str]) -> str:
        """A character that the terminal lacks keeps its width, so that columns stay in line."""
        return found[0] if found[0].encode(self._encoding, "ignore") else "?" * cell_len(found[0])

    def flush(self) -> None:
        with suppress(OSError):
            while self._unwritten:
                del self._unwritten[: os.write(self._descriptor, self._unwritten)]
        self._unwritten.clear()

    def fileno(self) -> int:
        return self._descriptor


class TerminalDriver(LinuxDriver):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        terminal = sys.__stderr__ or sys.stderr
        self._encoding = terminal.encoding
        self._file: Any = _Output(terminal.fileno(), self._encoding)

    def run_input_thread(self) -> None:
        parser = XTermParser()
        decoder = codecs.getincrementaldecoder(self._encoding)(errors="ignore")
        held_back = b""
        while not self.exit_event.is_set():
            if select.select([self.fileno], [], [], 0.1)[0]:
                if not (received := self._read()):
                    self._leave_closed_terminal()
                    return
                typed, held_back = _without_old_mouse_reports(held_back + received)
                if text := decoder.decode(typed):
                    for message in parser.feed(text):
                        self.process_message(message)
            for message in parser.tick():
                self.process_message(message)

    def _read(self) -> bytes:
        try:
            return os.read(self.fileno, 4096)
        except OSError:
            return b""

    def _leave_closed_terminal(self) -> None:
        """Under `su`, no SIGHUP comes when the terminal closes. The end of its input is the only sign."""
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in (0, 1, 2):
            os.dup2(nowhere, stream)
        self._app.call_later(self._app.exit)


def _without_old_mouse_reports(received: bytes) -> tuple[bytes, bytes]:
    """Returns the rest, and the start of a report whose end has not arrived yet."""
    rest = _OLD_MOUSE_REPORT.sub(b"", received)
    unfinished = _START_OF_OLD_MOUSE_REPORT.search(rest)
    return (rest[: unfinished.start()], unfinished[0]) if unfinished else (rest, b"")
