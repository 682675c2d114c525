"""The UI on a real pseudo-terminal."""

import fcntl
import os
import pty
import select
import struct
import subprocess
import termios
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks.timing import REFCACHE


class Terminal:
    def __init__(self, *args):
        self.screen, terminal = pty.openpty()
        fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("HHHH", 40, 140, 0, 0))
        self._seen = b""
        self.started = time.perf_counter()
        env = os.environ | {"TERM": "xterm-256color"}
        self.process = subprocess.Popen(
            [REFCACHE, *args], stdin=terminal, stdout=terminal, stderr=terminal, env=env
        )
        os.close(terminal)

    def wait_for(self, *texts, again=False):
        """With `again`, what the last wait has read counts too."""
        missing, deadline = {text.encode() for text in texts}, time.perf_counter() + 30
        self._seen *= again
        while missing := {text for text in missing if text not in self._seen}:
            if time.perf_counter() > deadline or not select.select([self.screen], [], [], 30)[0]:
                raise SystemExit(f"The UI never showed {missing}.")
            self._seen = self._seen[-100:] + os.read(self.screen, 1 << 16)
        return time.perf_counter()

    def drain(self, seconds):
        deadline = time.perf_counter() + seconds
        while (left := deadline - time.perf_counter()) > 0:
            if select.select([self.screen], [], [], left)[0]:
                os.read(self.screen, 1 << 16)

    def press(self, keys, shows="", after=0.3):
        """Seconds from the key to the redraw that has `shows` in it."""
        self.drain(after)
        pressed = time.perf_counter()
        os.write(self.screen, keys.encode())
        return self.wait_for(shows) - pressed

    def load(self, seconds):
        """The share of a core that the UI takes."""

        def used():
            fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
            return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

        before = used()
        self.drain(seconds)
        return (used() - before) / seconds

    def close(self):
        self.process.kill()
        self.process.wait()
        os.close(self.screen)


@contextmanager
def ui_on(cache):
    terminal = Terminal("ui", "--cache-dir", cache)
    try:
        yield terminal
    finally:
        terminal.close()
