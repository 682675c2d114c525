"""Taking keys strictly one after another.

Textual sends each key to whatever has the focus when it arrives, before earlier keys have had their effect.
Over a slow link `/prod` comes in one burst, and its letters would pin and delete instead of filtering.
"""

from __future__ import annotations

import asyncio
from contextlib import suppress

from textual import events
from textual.app import App
from textual.message_pump import MessagePump

from refcache_tui.frame.terminal import TerminalDriver

_PATIENCE_SECONDS = 1


class OrderedKeysApp(App[None]):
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
            # Once for the key to bubble up to its binding, and once for what that sets off.
            for _ in range(2):
                for pump in (self.focused or self.screen).ancestors_with_self if self.is_running else ():
                    await _caught_up(pump)


async def _caught_up(pump: MessagePump) -> None:
    reached = asyncio.Event()
    if pump.call_later(reached.set):
        with suppress(asyncio.TimeoutError):
            await asyncio.wait_for(reached.wait(), _PATIENCE_SECONDS)
