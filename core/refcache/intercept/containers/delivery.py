"""Offering a container a pack with its index. Indexing is most of a clone's time, and the host has done it.

The container copies both into its repository, whose path the host never learns.
"""

from __future__ import annotations

import os
import select
import shutil
from contextlib import ExitStack, suppress
from pathlib import Path

from refcache.intercept.containers.slots import Slot, Slots

_PLACED = b"placed\n"
_LEAST_SECONDS, _LEAST_RATE = 30, 5_000_000
# For a moment the pack is on the job's disk twice. That must be far from filling it.
_ROOM_FACTOR = 10


def deliver(slots: Slots, slot: Slot, pack: Path, wanted: str) -> bool:
    """Says whether the container has placed them. If it lies, only its own git suffers."""
    with suppress(OSError), ExitStack() as stack:
        size = pack.stat().st_size
        if slots.free_bytes() < _ROOM_FACTOR * size:
            return False
        for source in (pack, pack.with_suffix(".idx")):
            stack.callback(slots.unlink, name := f"{slot.number}{source.suffix}")
            # Not a hard link, through which root could write to the cache.
            with open(source, "rb") as data, open(slots.make_file(name), "wb") as copy:
                shutil.copyfileobj(data, copy, 1 << 20)
        stack.callback(slots.unlink, name := f"{slot.number}.reply")
        stack.callback(os.close, reply := slots.make_pipe(name, reads=True))
        os.write(slot.news, f"offer {pack.stem} {wanted}\n".encode())
        poll = select.poll()
        poll.register(reply, select.POLLIN)
        poll.register(slot.news, 0)  # which is ready only once the container has gone
        poll.poll((_LEAST_SECONDS + size / _LEAST_RATE) * 1000)
        return os.read(reply, len(_PLACED)) == _PLACED
    return False
