"""The terminal under the UI. It may close, send odd bytes or bursts of keys, or lack Unicode."""

from __future__ import annotations

import asyncio
import codecs
import os
import re
import select
import signal
import sys
from contextlib import suppress
from typing import Any

from rich.cells import cell_len
from textual import events
from textual._xterm_parser import XTermParser
from textual.app import App
from textual.drivers.linux_driver import LinuxDriver
from textual.message_pump import MessagePump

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
_PATIENCE_SECONDS = 1
# This script removes the current directory from sys.path, because Python 3.10 has no -P option.
_RUN_REFCACHE = """
import sys
sys.path[:] = filter(None, sys.path)
from refcache.cli.main import run
sys.exit(run(sys.argv[1:]))
"""
_TO_ASCII = {ord(drawn): plain for plain, characters in _LOOKS_LIKE.items() for drawn in characters}


class _Output:
    """Terminal output that ignores write errors.

    Any error would kill Textual's writing thread, and the whole app would then wait for it.
    """

    def __init__(self, descriptor: int, encoding: str) -> None:
        self._descriptor = descriptor
        self._encoding = codecs.lookup(encoding).name
        self._unwritten = bytearray()

    def write(self, text: str) -> None:
        if self._encoding != "utf-8":
            text = re.sub(r"[^\0-\x7f]", self._stand_in, text.translate(_TO_ASCII))
        self._unwritten += text.encode(self._encoding, "replace")

    def _stand_in(self, found: re.Match[str]) -> str:
        """Replace a character that the terminal lacks with as many `?` as it is wide, to keep columns
        aligned.
        """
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
        """Exit once the terminal has closed. Under `su` no SIGHUP comes, so end of input is the only sign."""
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in (0, 1, 2):
            os.dup2(nowhere, stream)
        self._app.call_later(self._app.exit)


def _without_old_mouse_reports(received: bytes) -> tuple[bytes, bytes]:
    """Remove old-style mouse reports. Returns the other input, and the start of any unfinished report."""
    rest = _OLD_MOUSE_REPORT.sub(b"", received)
    unfinished = _START_OF_OLD_MOUSE_REPORT.search(rest)
    return (rest[: unfinished.start()], unfinished[0]) if unfinished else (rest, b"")


class OrderedKeysApp(App[None]):
    """An app that takes keys strictly one after another.

    Textual sends each key to whatever has the focus when it arrives, before earlier keys have had their
    effect. Over a slow link `/prod` comes in one burst, and its letters would pin and delete, not filter.
    """

    def __init__(self) -> None:
        super().__init__(driver_class=TerminalDriver)
        self._typed: asyncio.Queue[events.Event] = asyncio.Queue()
        self._typist: asyncio.Task[None] | None = None

    async def on_event(self, event: events.Event) -> None:
        if not isinstance(event, events.Key | events.Paste) or event.is_forwarded:
            await super().on_event(event)
            return
        self._typed.put_nowait(event)
        if not self.is_taking_keys:
            self._typist = asyncio.create_task(self._take_keys())

    @property
    def is_taking_keys(self) -> bool:
        return self._typist is not None and not self._typist.done()

    async def _take_keys(self) -> None:
        while self.is_running and not self._typed.empty():
            await super().on_event(self._typed.get_nowait())
            # Wait twice: for the key to bubble up to its binding, and then for the messages that the action
            # sends.
            for _ in range(2):
                for pump in (self.focused or self.screen).ancestors_with_self if self.is_running else ():
                    await _caught_up(pump)


async def _caught_up(pump: MessagePump) -> None:
    reached = asyncio.Event()
    if pump.call_later(reached.set):
        with suppress(asyncio.TimeoutError):
            await asyncio.wait_for(reached.wait(), _PATIENCE_SECONDS)


def command_line(*arguments: str) -> list[str]:
    """The command that runs this installation of refcache, whatever is on PATH or in the current folder."""
    return [sys.executable, "-c", _RUN_REFCACHE, *arguments]


def run_in_terminal(*arguments: str) -> None:
    """Run a refcache command while the app is suspended. Its output stays visible until Enter is pressed."""
    # Ctrl+C is meant for the command. A handler, unlike SIG_IGN, is not inherited.
    earlier = signal.signal(signal.SIGINT, lambda *_: None)
    try:
        os.waitpid(os.posix_spawn(sys.executable, command_line(*arguments), os.environ), 0)
        print("\nPress Enter to go back.", flush=True)
        sys.stdin.buffer.readline()
    finally:
        signal.signal(signal.SIGINT, earlier)
