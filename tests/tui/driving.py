"""Using the app as a person would: press keys, wait, read the screen."""

import asyncio
import os
import pty
import re
import select
import time
from contextlib import closing, suppress
from unittest import mock

from textual.events import Key, Paste
from textual.keys import _character_to_key, key_to_character

from refcache_tui.app import RefcacheApp
from tests.support.machine import start, wait_for


async def until(pilot, condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"timed out on:\n{screen_text(pilot.app)}"
        await asyncio.sleep(0.05)


def is_read(app):
    return app.view.settled and not app.view.loading


def screen_text(app):
    return "\n".join(strip.text for strip in app.screen._compositor.render_strips())


def cached(cache):
    return sorted(entry.url.rpartition("/")[2] for entry in cache.entries())


class Admin:
    def __init__(self, pilot):
        self.pilot, self.app = pilot, pilot.app

    @property
    def text(self):
        return screen_text(self.app)

    @property
    def names(self):
        return [row.repository.rpartition("/")[2] for row in self.app.screen.table.rows]

    @property
    def selected(self):
        return next((line for line in self.text.splitlines() if line.startswith(("▌", "│▌"))), "")

    async def until(self, condition):
        await until(self.pilot, condition)

    async def sees(self, *words):
        await self.until(lambda: all(word in self.text for word in words))

    async def press(self, *keys):
        """Quicker than the pilot, which lets the screen be drawn after each key."""
        self.app.notice = None
        for key in keys:
            character = key if len(key) == 1 else key_to_character(key)
            await self.app.on_event(Key(_character_to_key(key) if len(key) == 1 else key, character))
            # A key may open its question from a worker, and the next key is meant for that.
            patience = time.monotonic() + 1
            while self.app.is_taking_keys or (self.app.workers and time.monotonic() < patience):
                await asyncio.sleep(0.002)
        await self.pilot.pause()

    async def type(self, text):
        await self.press(*text)

    async def paste(self, text):
        self.app.post_message(Paste(text))
        await self.pilot.pause(0.05)

    async def finishes(self):
        await self.pilot.pause()
        await self.until(lambda: not self.app.tasks.active(ours=True))


def drive(cache, steps, size=(120, 24), on="repositories", wait=True):
    async def session():
        # Building the first screen too would slow every test.
        with mock.patch.object(RefcacheApp, "DEFAULT_MODE", on):
            app = RefcacheApp(cache, clock=getattr(cache, "clock", time.time))
        async with app.run_test(size=size) as pilot:
            await until(pilot, lambda: is_read(app) or not wait)
            await pilot.pause()
            await steps(Admin(pilot))

    asyncio.run(session())


class Terminal:
    """The real command on a pseudo-terminal."""

    def __init__(self, *args, **variables):
        self.keyboard, terminal = pty.openpty()
        size = {"COLUMNS": "120", "LINES": "30", "TERM": "xterm", **variables}
        self.process = start(*args, stdin=terminal, stdout=terminal, stderr=terminal, env=size)
        self._terminal, self._shown = terminal, bytearray()

    @property
    def shown(self):
        while select.select([self.keyboard], [], [], 0)[0]:
            self._shown.extend(os.read(self.keyboard, 65536))
        return self._shown.decode(errors="replace")

    def sees(self, words):
        with suppress(AssertionError):
            wait_for(lambda: words in self.shown, 90)
        assert words in self.shown, re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", self.shown)[-2500:]

    def sees_after(self, earlier, words):
        wait_for(lambda: words in self.shown.rpartition(earlier)[2], 90)

    def press(self, keys):
        os.write(self.keyboard, keys.encode("latin-1"))

    def quit(self):
        self.press("q")
        wait_for(lambda: self.shown and self.process.poll() is not None)
        assert self.process.returncode == 0

    def hang_up(self):
        """It is not the command's controlling terminal, so as under `su` no SIGHUP is sent."""
        os.dup2(self._terminal, self.keyboard)

    def close(self):
        self.process.kill()
        self.process.wait()
        os.close(self.keyboard)
        os.close(self._terminal)


def in_terminal(*args, **variables):
    return closing(Terminal(*args, **variables))
